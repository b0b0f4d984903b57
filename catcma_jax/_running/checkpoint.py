"""States and searches on disk."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.packing import pack
from catcma_jax._optimiser.catcma import CatCMA
from catcma_jax._optimiser.plan import first_difference
from catcma_jax._optimiser.state import State
from catcma_jax._running import storage
from catcma_jax._running.search import Limits, Search

# Saves come no closer together than this many seconds, or this many times their own duration.
_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20


def save(path: str | os.PathLike[str], opt: CatCMA, state: State) -> None:
    """Save a state, batched or not, in a directory. Needs the `checkpoint` extra.

    It replaces an earlier checkpoint of the same optimiser atomically, and refuses any other.
    """
    opt._steps.check(state, single=False)
    if _checks.is_traced(state):
        raise TypeError("A traced state cannot be saved: call save outside jit, vmap and scan.")
    root = storage.directory(path)
    if earlier := storage.latest(root):
        _manifest(earlier, opt)
    storage.write(root, _description(opt), _arrays(state))


def load(path: str | os.PathLike[str], opt: CatCMA) -> State:
    """Load the state that `save` or `minimize` left in a directory, for an equal optimiser."""
    root = storage.directory(path)
    storage.orbax()
    if (found := storage.latest(root)) is None:
        raise FileNotFoundError(f"There is no checkpoint in {root}.")
    state = _state(opt, storage.read_arrays(found, _manifest(found, opt)))
    return jax.tree.map(jnp.asarray, state)


class Journal:
    """The checkpoint of a call to `minimize`."""

    def __init__(self, path: Any, opt: CatCMA, settings: dict[str, Any], key: Any) -> None:
        self._root = storage.directory(path)
        storage.orbax()
        self._opt, self._settings, self._key = opt, settings, np.asarray(key).tolist()
        self._next_save = 0.0

    def resume(self, limits: Limits) -> tuple[int, Search] | None:
        """The stage and the search that were saved, with the history moved to these marks."""
        if (found := storage.latest(self._root)) is None:
            return None
        manifest = _manifest(found, self._opt)
        if "search" not in manifest:
            raise ValueError(f"The checkpoint {found} is a state from save, not from minimize.")
        for name, value in self._settings.items():
            if (stored := manifest["search"][name]) != value:
                raise ValueError(f"The checkpoint {found} has {name}={stored!r}, not {value!r}.")
        if manifest["search"]["key"] != self._key:
            warnings.warn(f"Resuming {found}, which started from another key.", stacklevel=4)
            self._key = manifest["search"]["key"]
        arrays = storage.read_arrays(found, manifest)
        state = _state(self._opt, arrays)
        if (spent := state.evaluations.max()) > limits.marks[-1]:
            raise ValueError(
                f"The checkpoint {found} has spent {spent:,} evaluations, more than"
                f" max_evaluations={limits.marks[-1]:,}."
            )
        earlier = (arrays["history_marks"].searchsorted(limits.marks, "right") - 1).clip(0)
        ahead = limits.marks >= state.evaluations[..., None]
        history = np.where(ahead, state.best_fitness[..., None], arrays["history"][..., earlier])
        return manifest["search"]["stage"], Search(state, history)  # type: ignore[arg-type]

    def is_due(self) -> bool:
        """Whether enough work has been done since the last save."""
        return time.monotonic() >= self._next_save

    def save(self, stage: int, search: Search, limits: Limits) -> None:
        """Save a search whose run axis is as the caller sees it."""
        start = time.monotonic()
        entries = {"search": self._settings | {"stage": stage, "key": self._key}}
        history = {"history": np.asarray(search.history), "history_marks": limits.marks}
        storage.write(
            self._root, _description(self._opt) | entries, _arrays(search.state) | history
        )
        end = time.monotonic()
        self._next_save = end + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (end - start))


def stored_surrogate(path: Any) -> bool | None:
    """Whether the checkpoint in a directory has a surrogate, if there is a checkpoint."""
    found = storage.latest(storage.directory(path))
    if found is None:
        return None
    return "surrogate = True" in storage.read_manifest(found)["optimiser"]


def _description(opt: CatCMA) -> dict[str, Any]:
    lines = opt._plan.signature.splitlines()
    return {"optimiser": [*lines, f"population_size = {opt.population_size}"]}


def _manifest(found: Path, opt: CatCMA) -> dict[str, Any]:
    manifest = storage.read_manifest(found)
    if (stored := manifest["optimiser"]) != (own := _description(opt)["optimiser"]):
        difference = first_difference("\n".join(own), "\n".join(stored))
        raise ValueError(
            f"The checkpoint {found} is from another space or optimiser: {difference}."
        )
    return manifest


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="-").removeprefix("_packed-")


def _arrays(state: State) -> dict[str, np.ndarray]:
    """Each array of a state under its own name, so that the files do not depend on the packing."""
    state = jax.tree.map(np.asarray, state)
    opened = state.replace(_packed=state._memory)
    # Orbax refuses empty arrays.
    return {_name(path): np.array(x) for path, x in jax.tree.leaves_with_path(opened) if x.size}


def _state(opt: CatCMA, arrays: dict[str, np.ndarray]) -> State:
    with jax.enable_x64(opt._plan.dtype == np.float64):
        template = jax.eval_shape(lambda: (state := opt.init(0)).replace(_packed=state._memory))
    runs = arrays["generation"].shape
    opened = jax.tree.map_with_path(
        lambda path, x: arrays[_name(path)] if x.size else np.empty(runs + x.shape, x.dtype),
        template,
    )
    return opened.replace(_packed=pack(opened._packed, runs))
