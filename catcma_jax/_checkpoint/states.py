"""`save` and `load`, and the check that a save belongs to an optimiser."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp

from catcma_jax import _checks
from catcma_jax._ask_tell.optimiser import Optimiser, StateType, parts, parts_for
from catcma_jax._checkpoint import storage, stored_names
from catcma_jax._checkpoint.lock import WriteLock
from catcma_jax._checkpoint.storage import Manifest
from catcma_jax._configuration.components import has_surrogate, with_matching_components
from catcma_jax._configuration.regions import is_incumbent_legal
from catcma_jax._configuration.signature import first_difference, signature
from catcma_jax._core.config import Config
from catcma_jax._results.state import check_state, signature_of, signed, to_state, with_baseline
from catcma_jax._space.space import Space


def save(path: str | os.PathLike[str], opt: Optimiser[StateType], state: StateType) -> None:
    """Save a state, batched or not, in a directory.

    It replaces an earlier state of the same optimiser atomically, and refuses anything else.

    Args:
        path: A local directory. It is made if need be.
        opt: The optimiser that the state belongs to.
        state: Its state, outside any trace.
    """
    space, config = parts_for(opt, signature_of(state))
    check_state(state, space, config)
    if _checks.is_traced(state):
        raise TypeError("A traced state cannot be saved: call save outside jit, vmap and scan.")
    root = storage.directory(path)
    with WriteLock(root):
        earlier = storage.latest(root)
        if earlier and "search" in checked_manifest(earlier, *_parts_for_save(opt, earlier)):
            raise ValueError(
                f"The checkpoint {earlier} is a search of minimize, which could not resume from a"
                " state alone. Save to another directory."
            )
        storage.write(root, description(space, config), stored_names.to_arrays(state))


def load(path: str | os.PathLike[str], opt: Optimiser[StateType]) -> StateType:
    """Load the state that `save` or `minimize` left in a directory.

    Args:
        path: That directory.
        opt: An optimiser equal to the one that the state was saved with.

    Returns:
        The state. If JAX would have to round it, because float64 is off, its arrays are NumPy's.
    """
    root = storage.directory(path)
    while True:
        if (found := storage.latest(root)) is None:
            raise FileNotFoundError(f"There is no checkpoint in {root}.")
        try:
            space, config = _parts_for_save(opt, found)
            manifest = checked_manifest(found, space, config)
            arrays, version = storage.read_arrays(found, manifest), manifest["format_version"]
            break
        except ValueError:
            if storage.latest(root) == found:  # or else a writer has just replaced it
                raise
    config = with_matching_components(
        config, may_search_locally=stored_names.has_local_search(arrays, version)
    )
    run = stored_names.to_stored_run(config, arrays, version)
    if not is_incumbent_legal(config, run):
        raise no_longer_legal(root)
    baseline = stored_names.to_baseline(config, arrays)
    state = signed(with_baseline(to_state(run, run.generation.shape), baseline), space, config)
    fits = jax.dtypes.canonicalize_dtype(config.dtype) == config.dtype
    return jax.tree.map(jnp.asarray, state) if fits else state  # type: ignore[return-value]


def no_longer_legal(root: Path) -> ValueError:
    """The error for a checkpoint that could return a point which `where` now refuses."""
    return ValueError(
        f"The checkpoint {root} has a best or recent point that where refuses now. It is left as it"
        " is. Open it with the old where, and give its result to a new search as known or earlier."
    )


def stored_description(save: Path) -> str:
    """The lines that `description` gave for a save, as one text."""
    return "\n".join(storage.read_manifest(save)["optimiser"])


def _parts_for_save(opt: Optimiser[StateType], save: Path) -> tuple[Space, Config]:
    """The space and configuration with which an optimiser reads a save."""
    stored = stored_description(save)
    space, config = parts_for(opt, stored)
    if has_surrogate(config) != has_surrogate(parts(opt)[1]):  # which came with a smaller λ
        config = config.replace(population_size=int(stored.rpartition(" = ")[2]))
    return space, config


def description(space: Space, config: Config) -> Manifest:
    """The entry of a manifest that says which space and optimiser it is for."""
    size = f"population_size = {config.population_size}"
    return {"optimiser": [*signature(space, config).splitlines(), size]}


def checked_manifest(save: Path, space: Space, config: Config) -> Manifest:
    """The manifest of a save. It is an error if that is for another space or optimiser."""
    manifest = storage.read_manifest(save)
    if (stored := manifest["optimiser"]) != (own := description(space, config)["optimiser"]):
        difference = first_difference("\n".join(own), "\n".join(stored))
        raise ValueError(f"The checkpoint {save} is from another space or optimiser: {difference}.")
    return manifest
