"""The checkpoint of a call to `minimize` or `pareto`, or of a `Study`."""

import ast
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from catcma_jax import _checks
from catcma_jax._checkpoint import (
    journal,
    migrations,
    objective_record,
    states,
    storage,
    stored_names,
)
from catcma_jax._checkpoint.journal import Journal, JournalIndex
from catcma_jax._checkpoint.lock import WriteLock
from catcma_jax._checkpoint.objective_record import ObjectiveRecord
from catcma_jax._checkpoint.storage import Manifest
from catcma_jax._checkpoint.stored_names import (
    AT_WHOLE_GENERATION,
    AUX,
    CACHE_KEYS,
    HISTORY,
    HISTORY_COUNTS,
    LINE,
    TRIALS,
    Arrays,
)
from catcma_jax._configuration import regions
from catcma_jax._configuration.signature import in_stored_units
from catcma_jax._core.config import Config
from catcma_jax._core.run import BaseRun
from catcma_jax._legality.predicates import PythonWhere
from catcma_jax._results.result import Snapshot
from catcma_jax._results.trials import TrialRecord
from catcma_jax._space.space import Space

# Saves come no closer together than this many seconds, or this many times their own duration.
_LEAST_INTERVAL = 1.0
_WORK_PER_SAVE = 20


class StoredSearch(NamedTuple):
    """A search as it was saved, in NumPy, with a leading axis for runs if it has any.

    Attributes:
        stage: The number of the population size that it had reached.
        run: The runs.
        history: The best values so far, at the counts of evaluations that were asked for.
        lines: How many the journal had.
        journal_index: What the save knows of those lines, if a search with trials has asked.
        trials: The arrays of a compiled search's recording, if it has one.
    """

    stage: int
    run: BaseRun
    history: np.ndarray
    lines: int
    journal_index: JournalIndex | None
    trials: Arrays


class Checkpoint:
    """A directory with the last save of a search's runs and, if it has trials, their journal.

    Call `resume` first.

    Args:
        lock: The lock on the directory, which the caller holds during each call.
        space: The search's.
        config: That of its first stage.
        settings: The other arguments that a resumed search must share: `runs` and `restarts`.
        key: The `(2,)` key that it begins from.
        objective: The record of the objective as it is now. A `Study` has none.
        difference: For a compiled search without noise: how the objective now differs at a stored
            search's incumbent, or `None` if it does not. It is asked only if the record differs.

    Attributes:
        journal: That of its trials.
        saved_lines: How many lines that had at the last save which this object read or wrote.
    """

    def __init__(
        self,
        lock: WriteLock,
        space: Space,
        config: Config,
        settings: Manifest,
        key: ArrayLike,
        objective: ObjectiveRecord | None = None,
        difference: Callable[[StoredSearch], str | None] | None = None,
    ) -> None:
        self._root = lock.root
        self._lock = lock
        self._space = space
        self._config = config
        self._settings = settings
        self._key = np.asarray(key).tolist()
        self._objective = objective
        self._difference = difference
        self._has_journal = False
        self._stored_trials: Arrays = {}
        self._is_ready_for_work = False
        self._next_save = 0.0
        self.journal = Journal(lock.root, space)
        self.saved_lines = 0

    def resume(self, counts: ArrayLike, stages: int, aux: Arrays) -> StoredSearch | None:
        """Read its search, if it has one.

        Args:
            counts: The counts of evaluations to give the history at. The last is the budget.
            stages: How many population sizes that budget allows.
            aux: What stands in for each array of the incumbent's aux that the save lacks. If it has
                `LINE`, the search has trials. The runs then leave out what an unfinished generation
                found, since the journal has that.
        """
        self._has_journal = LINE in aux
        if (found := storage.latest(self._root)) is None:
            if not self._has_no_trials():
                raise storage.damaged(self._root, f"it has {journal.NAME}, but no save")
            return None
        manifest = states.checked_manifest(found, self._space, self._config)
        search = self._checked_settings(found, manifest)
        arrays = storage.read_arrays(found, manifest)
        counts = np.asarray(counts)
        self.check_budget(arrays["evaluations"].max(), counts[-1])
        if search["stage"] >= stages:
            raise ValueError("The checkpoint's population is too large for this budget.")
        self.saved_lines = search.get("lines", 0)
        index = None
        if self._has_journal:
            arrays = self._at_whole_generations(arrays)
            index = self._index(search, arrays)
        run = stored_names.to_stored_run(self._config, arrays, manifest["format_version"])
        run = run.replace(incumbent=run.incumbent.with_aux(_stored_aux(found, arrays, aux)))
        earlier = (arrays[HISTORY_COUNTS].searchsorted(counts, "right") - 1).clip(0)
        is_ahead = counts >= run.evaluations[..., None]
        history = np.where(is_ahead, arrays[HISTORY][..., -1:], arrays[HISTORY][..., earlier])
        trials = {name: x for name, x in arrays.items() if name.startswith(TRIALS)}
        self._stored_trials = trials
        stored = StoredSearch(search["stage"], run, history, self.saved_lines, index, trials)
        if not regions.is_incumbent_legal(self._config, run):  # before it may be evaluated again
            raise states.no_longer_legal(self._root)
        self._check_objective(stored)
        return stored

    def check_legal(self, trials: Iterable[TrialRecord], where: PythonWhere) -> None:
        """Refuse to resume a search with open trials that `where` refuses."""
        if not all(x.codes is None or where.is_legal(x.codes) for x in trials):
            raise states.no_longer_legal(self._root)

    def check_budget(self, spent: int, budget: int) -> None:
        """Refuse to resume a search that has `spent` more than its new budget."""
        if spent > budget:
            raise ValueError(
                f"The checkpoint {self._root} has spent {spent:,} evaluations, more than"
                f" max_evaluations={budget:,}."
            )

    def earlier_trials(self, lines: int) -> Iterator[TrialRecord]:
        """Those on the first so many lines of the journal, which is read again for them."""
        return Journal(self._root, self._space).read(lines, lambda line: line < lines)

    @property
    def is_read_only(self) -> bool:
        """Whether the directory cannot be written. It can then only give a finished result."""
        return self._lock.refusal is not None

    def require_writable(self) -> None:
        """Get ready for new work, and raise the system's error if that could not be kept."""
        if self._lock.refusal is not None:
            raise self._lock.refusal
        if not self._is_ready_for_work:
            if self._objective and self._objective != ObjectiveRecord.read(self._root):
                self._objective.write(self._root)
            if self._has_journal:
                self.journal.append([])
            self._is_ready_for_work = True

    def is_due(self) -> bool:
        """Whether enough work has been done since the last save to be worth another."""
        return time.monotonic() >= self._next_save

    def save(
        self,
        config: Config,
        stage: int,
        counts: ArrayLike,
        now: Snapshot,
        whole: Snapshot | None = None,
        index: JournalIndex | None = None,
    ) -> None:
        """Save the runs, unless the directory is read-only.

        Args:
            config: That of their first stage, as it is now.
            stage: The number of the present population size.
            counts: The counts of evaluations that the history is at.
            now: The runs as a result would show them.
            whole: The runs after their last whole generations, if any has an unfinished one.
            index: That of the journal, if the search has trials.
        """
        if self.is_read_only:
            return
        start = time.monotonic()
        arrays = _snapshot_arrays(now) | {HISTORY_COUNTS: np.asarray(counts)}
        for name, x in _snapshot_arrays(whole).items() if whole else ():
            if x.tobytes() != arrays[name].tobytes():
                arrays[AT_WHOLE_GENERATION + name] = x
        lines = max(self.journal.lines, self.saved_lines)
        search = self._settings | {"stage": stage, "key": self._key, "lines": lines}
        if now.recording is None:  # those that it has stay, although it records no more
            arrays |= self._stored_trials
        if now.recording is not None or self._stored_trials:
            search["record"] = True
        if index is not None:
            search["index"] = index._replace(cache_keys=None)._asdict()
            arrays |= {} if index.cache_keys is None else {CACHE_KEYS: index.cache_keys}
        entries = states.description(self._space, config) | {"search": search}
        storage.write(self._root, entries, arrays)
        self.saved_lines = lines
        end = time.monotonic()
        self._next_save = end + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (end - start))

    def _at_whole_generations(self, arrays: Arrays) -> Arrays:
        """A save's arrays as they were after the last whole generations, with the aux `LINE`."""
        prefix = AT_WHOLE_GENERATION
        arrays |= {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}
        if (places := arrays.get(AUX + "trial")) is not None:
            path = self._root / journal.NAME
            has_runs = self._settings["runs"] is not None
            arrays[AUX + LINE] = migrations.incumbent_lines(path, places, has_runs)
        return arrays

    def _index(self, search: Manifest, arrays: Arrays) -> JournalIndex:
        if "index" in search:
            return JournalIndex(**search["index"] | {"cache_keys": arrays.get(CACHE_KEYS)})
        trials = self.earlier_trials(self.saved_lines)
        return journal.index_of(trials, arrays["generation"].ravel())

    def _check_objective(self, stored: StoredSearch) -> None:
        """Refuse a search whose values came from another objective, as far as that can be seen."""
        old, new = ObjectiveRecord.read(self._root), self._objective
        if (
            old is None
            or new is None
            or old == new
            or (old.program is None) != (new.program is None)
        ):
            return
        if self._difference is not None:
            cause = self._difference(stored)
        elif set(old.parts) <= set(new.parts):
            cause = None
        else:
            cause = "its args differ" if new.program is None else "the data that it reads differ"
        # A search that has only failed has no values to be wrong.
        if cause and not np.all(stored.run.incumbent.has_no_fitness & self._has_no_trials()):
            raise objective_record.changed(self._root, cause)

    def _has_no_trials(self) -> bool:
        log = self._root / journal.NAME
        return not (log.exists() and log.stat().st_size)

    def _checked_settings(self, found: Path, manifest: Manifest) -> Manifest:
        """The manifest's entry for the search. It is an error if that is another search."""
        if (search := manifest.get("search")) is None:
            raise ValueError(f"The checkpoint {found} is a state from save, not from minimize.")
        for name, value in self._settings.items():
            if search[name] != value:
                raise ValueError(
                    f"The checkpoint {found} has {name}={search[name]!r}, not {value!r}."
                )
        if search["key"] != self._key:
            high, low = search["key"]
            raise ValueError(
                f"The checkpoint {found} started from another key. Give each key a directory of its"
                f" own, or resume this search with key={high << 32 | low}."
            )
        return search


def in_units_of(root: Path, space: Space, config: Config) -> tuple[Space, Config]:
    """A space and its configuration, in the coordinates of a directory's checkpoint, if any."""
    found = storage.latest(root) if space.guesses_units else None
    return in_stored_units(space, config, states.stored_description(found) if found else "")


def stored_settings(root: Path) -> dict[str, object]:
    """Some settings of a directory's checkpoint, if it has one.

    They are `surrogate`, `objectives`, `constraints`, `population_size`, `restarts` and `record`;
    and for a front, `noisy`. A search works some of those out for itself, so a resumed one has to
    read them.
    """
    if (found := storage.latest(root)) is None:
        return {}
    manifest = storage.read_manifest(found)
    pairs = (line.split(" = ", 1) for line in manifest["optimiser"])
    names = "surrogate", "objectives", "constraints", "population_size"
    settings = {pair[0]: ast.literal_eval(pair[1]) for pair in pairs if pair[0] in names}
    if "objectives" in settings:  # a key did not always make a front noisy
        settings["noisy"] = "noisy = True" in manifest["optimiser"]
    return settings | {x: manifest.get("search", {}).get(x) for x in ("restarts", "record")}


def _snapshot_arrays(snapshot: Snapshot) -> Arrays:
    aux = {AUX + name: np.asarray(x) for name, x in snapshot.aux.items()}
    aux |= stored_names.recording_arrays(snapshot.recording) if snapshot.recording else {}
    # NumPy's files do not know the dtypes that other libraries add, such as bfloat16.
    aux = {name: x.astype(np.float32) if x.dtype.isbuiltin == 2 else x for name, x in aux.items()}
    return stored_names.to_arrays(snapshot.state) | aux | {HISTORY: np.asarray(snapshot.history)}


def _stored_aux(found: Path, arrays: Arrays, placeholders: Arrays) -> Arrays:
    """The incumbents' aux. The objective may have changed, so each array has a placeholder."""
    aux = {}
    for name, placeholder in placeholders.items():
        shape, stored = arrays["generation"].shape + placeholder.shape, arrays.get(AUX + name)
        if stored is None or stored.shape != shape:
            stored = np.broadcast_to(placeholder, shape)
            if name.startswith("aux"):
                message = f"{found} has no such {name}: it is blank until a better point is found."
                _checks.warn(message)
        aux[name] = stored.astype(placeholder.dtype)
    return aux
