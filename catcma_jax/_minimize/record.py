"""The argument `record`: whether a compiled search keeps its trials, and in how many rows."""

import math

from catcma_jax import _checks
from catcma_jax._minimize.objective import TracedObjective
from catcma_jax._search.stages import Stage

MOST_BY_DEFAULT = 10_000  # evaluations
MOST_NUMBERS = 2**28
_MOST_NUMBERS_BY_DEFAULT = 2**24
# The rows are a shape, so each count of them compiles anew. A small record is rounded up to these.
_SHARED_ROWS = 2**14
_SHARED_NUMBERS = 2**19


def rows_of_a_record(
    record: bool | None,
    stages: list[Stage],
    objective: TracedObjective,
    budget: int,
    runs: int | None,
    *,
    is_in_a_trace: bool,
    has_stored_trials: bool,
) -> int:
    """`Stage.recorded_rows`, which is 0 for a search that keeps no trials.

    Raises:
        ValueError: If they were asked for, and would be too many.
    """
    config = stages[-1].config
    of_aux = sum(math.prod(x.shape) for x in objective.aux_shapes().values())
    width = 1 + config.code_count + config.objectives + config.constraints + of_aux
    numbers = budget * width * (runs or 1)
    is_single = runs is None and not is_in_a_trace
    if record is None:
        is_usual = has_stored_trials or (is_single and budget <= MOST_BY_DEFAULT)
        record = is_usual and numbers <= _MOST_NUMBERS_BY_DEFAULT
    if not record:
        return 0
    advice = "Pass record=False, or use a smaller budget or aux."
    _checks.within_limit("numbers in a record of trials", numbers, MOST_NUMBERS, advice)
    rows = budget + config.population_size
    if not is_single:
        return rows
    return max(1 << (rows - 1).bit_length(), min(_SHARED_ROWS, _SHARED_NUMBERS // width))
