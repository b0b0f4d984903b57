"""A run as named arrays, and back.

An array is stored under its path in the run, such as `distribution-gaussian-mean`, unless the table
here gives another name. The table frees the code from the format: a field that is renamed or moved
needs a row. A field that is added to an existing record needs a new format, with a migration.
"""

import jax
import numpy as np

from catcma_jax._checkpoint import migrations
from catcma_jax._checkpoint.migrations import Arrays
from catcma_jax._core.config import Config
from catcma_jax._core.run import BaseRun
from catcma_jax._core.warm_start import WarmStart
from catcma_jax._results.baseline import Baseline
from catcma_jax._results.recording import UNUSED, Recording
from catcma_jax._results.state import AnyState, baseline_of, to_run


def _under(path: str, stored: str, **fields: str) -> dict[str, str]:
    """Rows for one record of the run, and for those of its fields that are stored otherwise."""
    return {path: stored} | {f"{path}-{name}": f"{stored}-{x}" for name, x in fields.items()}


# From the beginning of a path to the beginning of its stored name. The longest match counts.
_STORED_NAMES = {
    "is_start_pending": "owes_start",
    "stagnation": "idle",
    "distribution-leave_probabilities": "distribution-leaving",
    **_under("incumbent", "judge", point="answer", epsilon="leads"),
    **_under(
        "termination",
        "watch",
        previous_best="leader",
        best_median="record",
        unchanged="settled",
        stagnation="idle",
    ),
    **_under("proposer-training_set", "model", coordinates="numbers", scores="values"),
    "proposer-hyperparameters": "model-settings",
    "proposer-rank_correlation": "model-skill",
    **_under(
        "ranker-lagrangian",
        "judge-lagrangian",
        penalty_factor="firmness",
        lowest="lows",
    ),
    **_under(
        "ranker-lagrangian-moments", "judge-lagrangian-moments", mean="centre", deviations="spreads"
    ),
    "ranker-proposal": "judge-lagrangian-proposal",
    "ranker-curvature": "judge-lagrangian-bends",
    **_under(
        "ranker-reevaluation",
        "judge-audit",
        generations_left="left",
        noise_level="noise",
        noise_samples="repeats",
        uncertainty="doubt",
        to_beat="bar",
    ),
    **_under(
        "ranker-adaptation", "judge-pacing", factor="pace", rank_noise="blur", last_scores="last"
    ),
    **_under(
        "local_search-progress",
        "tour",
        phase="leg",
        improvement="gain",
        median_gap="gap",
        first_median_gap="first_gap",
        score_range="span",
        give_up_distance="hope",
        fixed_plus_one="held",
    ),
    **_under("local_search-basin", "tour", gaussian="home", median_gap="home_gap"),
    **_under("local_search-follow_up", "tour"),
    **_under("local_search-sweep", "tour", neighbour="change", passed="tried"),
    **_under("local_search-scans", "tour", idle="idle_scans", improvement="scanned"),
    "local_search-discrete": "restarter-discrete",
}
# Beside the run, a search stores its history, and the counts of evaluations that this is at.
HISTORY, HISTORY_COUNTS = "history", "history_marks"
# Prefixes: for the incumbent's aux, and for an array as it was after the last whole generation, if
# a part of the next has changed it.
AUX, AT_WHOLE_GENERATION = "answer-", "held-"
LINE = "line"  # the aux of a search with trials: the journal's line of each incumbent
TRIALS = "trials-"  # a prefix, for the recording of a compiled search
CACHE_KEYS = "cache_keys"
_BASELINE = "baseline"  # of a float32 state, since format 4
# The runs inside a run, whose own paths follow: those of several objectives, and that of gradients.
_INNER_RUNS = "members", "sampler"


def to_arrays(state: AnyState) -> Arrays:
    """Each array of a state under its stored name. Empty ones are left out."""
    run = to_run(jax.tree.map(np.asarray, state), lanes=False)
    leaves = jax.tree.leaves_with_path(run)
    arrays = {_stored_name(path): np.array(x) for path, x in leaves if x.size}
    if (baseline := baseline_of(state)) is not None:
        arrays[_BASELINE] = np.array(baseline.parts)
    return arrays


def to_baseline(config: Config, arrays: Arrays) -> Baseline | None:
    """What the values in a save of any format are measured from, or `None` if they are float64."""
    if config.dtype == np.float64:
        return None
    zero = Baseline.zero(0 * arrays["generation"], config.objectives)
    return Baseline(arrays.get(_BASELINE, zero.parts))


def to_stored_run(config: Config, arrays: Arrays, version: int) -> BaseRun:
    """The run in the arrays of a save of this format, with any leading axes and without lanes."""

    def begin(key: jax.Array) -> BaseRun:
        return config.components.run.begin(config, key, None, WarmStart())

    def array(path: jax.tree_util.KeyPath, x: jax.ShapeDtypeStruct) -> np.ndarray:
        name, shape = _stored_name(path), arrays["generation"].shape + x.shape[:-1]
        is_absent = not x.size or (name not in arrays and migrations.may_lack(name, version))
        return np.zeros(shape, x.dtype) if is_absent else arrays[name]

    arrays = migrations.upgraded(arrays, version, config.covariance_form)
    with jax.enable_x64(config.dtype == np.float64), jax.numpy_rank_promotion("allow"):
        return jax.tree.map_with_path(array, jax.eval_shape(begin, np.zeros((2, 1), np.uint32)))


def recording_arrays(recording: Recording) -> Arrays:
    """The rows of a recording that any run has used, under their stored names."""
    is_used = np.asarray(recording.generation).reshape(-1, recording.generation.shape[-1]) != UNUSED
    count = np.flatnonzero(is_used.any(axis=0)).max(initial=-1) + 1
    leaves = jax.tree.leaves_with_path(recording.first_rows(count))
    return {_name_in_a_recording(path): np.asarray(x) for path, x in leaves}


def to_recording(arrays: Arrays, blank: Recording) -> Recording:
    """A `blank` recording without lanes, with the rows that a save has.

    An array of the aux stays blank if the objective has changed its shape.
    """
    axis = blank.generation.ndim - 1

    def filled(path: jax.tree_util.KeyPath, x: jax.Array) -> np.ndarray:
        rows = np.array(x)
        stored = arrays.get(_name_in_a_recording(path))
        if stored is not None and stored.shape[axis + 1 :] == rows.shape[axis + 1 :]:
            rows[tuple(map(slice, stored.shape))] = stored
        return rows

    return jax.tree.map_with_path(filled, blank)


def _name_in_a_recording(path: jax.tree_util.KeyPath) -> str:
    return TRIALS + jax.tree_util.keystr(path, simple=True, separator="-")


def has_local_search(arrays: Arrays, version: int) -> bool:
    """Whether a save has that state, or is from before there was any."""
    phase = _STORED_NAMES["local_search-progress-phase"]
    return version == 1 or any(name.endswith(phase) for name in arrays)


def _stored_name(path: jax.tree_util.KeyPath) -> str:
    names = [jax.tree_util.keystr((key,), simple=True) for key in path]
    prefix, names = (names[:1], names[1:]) if names[0] in _INNER_RUNS else ([], names)
    for length in range(len(names), 0, -1):
        if stored := _STORED_NAMES.get("-".join(names[:length])):
            return "-".join([*prefix, stored, *names[length:]])
    return "-".join([*prefix, *names])
