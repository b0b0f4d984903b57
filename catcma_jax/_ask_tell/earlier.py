"""Reading earlier evaluations, in each form that `earlier` and `known` take."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from catcma_jax import _checks
from catcma_jax._core.outcome import Outcome
from catcma_jax._numbers import unwrapped
from catcma_jax._space.point import Point
from catcma_jax._space.records import RecordReader, UnreadableCellError, is_missing, parsed
from catcma_jax._space.space import Space


class Evaluation(NamedTuple):
    """One earlier evaluation.

    Attributes:
        point: Its NumPy codes, with `UNKNOWN`'s for variables that it does not give.
        fitness: Each of its objectives.
        is_feasible: Whether it met its constraints.
        number: Its place among all that were given.
        given: Its pair or its row.
    """

    point: Point
    fitness: list[float]
    is_feasible: bool
    number: int
    given: Sequence[object] | Mapping[str, object]

    @property
    def has_failed(self) -> bool:
        """Whether any objective is NaN or +inf."""
        return not all(x < math.inf for x in self.fitness)


def read_evaluations(
    space: Space,
    source: object,
    argument: str,
    is_exact: bool = False,
    is_legal: Callable[[Point], bool] = lambda _: True,
) -> list[Evaluation]:
    """The usable ones. The others, such as those outside the space, are skipped with one warning.

    Args:
        space: The search's.
        source: Pairs, a result or a table.
        argument: What errors call it.
        is_exact: Whether they stand in for evaluations. A failed one is then usable, and one that
            lacks a variable is not. Otherwise it is the other way round.
        is_legal: Says which points are usable at all.
    """
    items = _items(source, argument)
    reader = RecordReader(space, [item for item in items if isinstance(item, Mapping)])
    usable, causes = [], []
    for index, item in enumerate(items):
        name = f"{argument}[{index}]"
        params, fitness, is_feasible = _parts(item, name)
        try:
            if not (is_exact or np.all(np.less(fitness, math.inf))):
                raise ValueError(f"{name} has the fitness {', '.join(map(str, fitness))}.")
            params = reader.params(item, name) if isinstance(item, Mapping) else params
            point = space.partial_point(params, name)
            if is_exact and not is_complete(space, point):
                raise ValueError(f"{name} does not give every variable.")
        except UnreadableCellError as error:
            raise ValueError(str(error)) from None
        except (TypeError, ValueError) as error:
            causes.append(str(error))
            continue
        if is_legal(point):
            usable.append(Evaluation(point, fitness, is_feasible, index, item))  # type: ignore[arg-type]
        else:
            causes.append(f"{name} is a point that where refuses.")
    if causes:
        message = f"Skipping {len(causes):,} of {len(items):,} {argument} evaluations."
        _checks.warn(f"{message} The first: {causes[0]}")
    if len(counts := {len(each.fitness) for each in usable if not each.has_failed}) > 1:
        raise ValueError(f"{argument} has both {min(counts)} and {max(counts)} objectives.")
    return usable


def is_complete(space: Space, point: Point) -> bool:
    """Whether NumPy codes give every variable that is active."""
    active = space.conditions.of(point, -1) if space.conditions else (True,) * len(point)
    by_kind = ((x, is_active) for x, is_active in zip(point, active, strict=True) if x is not None)
    return not any(
        np.any(on & (np.isnan(x) if x.dtype.kind == "f" else x < 0)) for x, on in by_kind
    )


def _items(earlier: object, argument: str) -> list[object]:
    """Each pair or row. A row's columns lose the spaces and byte-order mark around their names."""
    if hasattr(earlier, "itertuples") and hasattr(earlier, "to_dict"):  # pandas
        earlier = earlier.to_dict("records")
    elif hasattr(earlier, "to_pylist"):  # Arrow
        earlier = earlier.to_pylist()
    elif hasattr(earlier, "to_dicts"):  # Polars
        earlier = earlier.to_dicts()
    elif hasattr(earlier, "fitness") and (earlier := getattr(earlier, "trials", None)) is None:
        raise TypeError(
            f"This result has no trials for {argument}. Search with record=True, or try"
            " start=result.params."
        )
    if isinstance(earlier, Mapping) and _checks.is_traced(earlier):
        raise TypeError(f"{argument} must be known when tracing. Give a traced point as start.")
    if isinstance(earlier, str | Mapping) or not isinstance(earlier, Iterable):
        raise TypeError(f"{argument} must be (params, fitness) pairs or a Result, not {earlier!r}.")
    return [
        {str(column).strip("\ufeff \t"): x for column, x in item.items()}
        if isinstance(item, Mapping)
        else item
        for item in earlier
    ]


def _parts(item: object, name: str) -> tuple[object, list[float], bool]:
    """The params, objectives and feasibility of a pair or a row. A row is its own params."""
    if isinstance(item, Mapping):
        return item, *_row_values(item, name)
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(f"{name} must be a pair (params, fitness), not {item!r}.")
    if _checks.is_traced(item):
        raise TypeError(f"{name} must be known when tracing. Give a traced point as start.")
    outcome = item[1] if isinstance(item[1], Outcome) else Outcome(item[1])
    fitness = _flat(outcome.fitness, f"The fitness of {name}")
    if outcome.constraints is None:
        return item[0], fitness, True
    constraints = _flat(outcome.constraints, f"Each constraint of {name}")
    return item[0], fitness, all(x <= 0 for x in constraints)


def _row_values(row: Mapping[str, object], name: str) -> tuple[list[float], bool]:
    """A row's objectives and feasibility."""
    numbered = {int(x[8:]): x for x in row if re.fullmatch(r"fitness\.\d+", x)}
    # Among several objectives, a bare failure has a `fitness` column of its own.
    columns = [numbered[m] for m in sorted(numbered)] if 0 in numbered else ["fitness"]
    if columns[0] not in row:
        raise TypeError(
            f"{name} must be a pair (params, fitness), or a row with the columns fitness and"
            f" params.<name>, but has the columns {list(row)[:20]}."
        )
    fitness = _numbers_in(row, columns, name)
    if is_missing(feasible := parsed(row.get("feasible"))):
        constraints = _numbers_in(row, [x for x in row if x.startswith("constraints.")], name)
        return fitness, all(x <= 0 for x in constraints)
    if feasible not in (True, False):
        raise ValueError(f"The column feasible of {name} must be True or False, not {feasible!r}.")
    return fitness, bool(feasible)


def _numbers_in(row: Mapping[str, object], columns: list[str], name: str) -> list[float]:
    """All the numbers in these columns of a row. An empty cell is NaN."""
    cells = {x: math.nan if is_missing(row[x]) else parsed(row[x]) for x in columns}
    return [x for column, cell in cells.items() for x in _flat(cell, f"Column {column} of {name}")]


def _flat(values: object, name: str) -> list[float]:
    """All the numbers in nested sequences, dicts and arrays. `None` is NaN."""
    values = unwrapped(list(values.values()) if isinstance(values, Mapping) else values)
    if isinstance(values, list | tuple):
        return [x for part in values for x in _flat(part, name)]
    try:
        return np.array(values, float).ravel().tolist()
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {values!r}.") from None


def row_outcome(evaluation: Evaluation, name: str) -> Outcome:
    """The outcome in a row of a table, with its dotted columns nested again."""
    row, fitness = evaluation.given, evaluation.fitness
    assert isinstance(row, Mapping)
    constraints = {x: _numbers_in(row, [x], name) for x in row if x.startswith("constraints.")}
    aux = _nested({x: cell for x, cell in row.items() if x.split(".")[0] == "aux"}).get("aux")
    if np.isnan([*fitness, *(x for cell in constraints.values() for x in cell)]).all():
        return Outcome(math.nan, aux=aux)
    if not constraints and not evaluation.is_feasible:
        raise ValueError(f"{name} is not feasible, but has no column constraints.<name>.")
    return Outcome(fitness if len(fitness) > 1 else fitness[0], _by_name(constraints), aux)


def _by_name(
    columns: dict[str, list[float]],
) -> dict[str, float | list[float]] | list[float] | None:
    """The constraints that an objective may have returned, for a table to get these columns.

    Columns whose names end in .0, .1 and so on are taken for one array.
    """
    cells = {column.removeprefix("constraints."): cell for column, cell in columns.items()}
    by_name: dict[str, float | list[float]] = {}
    for first in [name for name in cells if name.rpartition(".")[2] == "0"]:
        stem = first.removesuffix("0")
        is_whole = bool(stem) or all(map(str.isdecimal, cells))
        if is_whole and (own := stem.removesuffix(".")) not in cells:
            names = itertools.takewhile(
                cells.__contains__, (f"{stem}{i}" for i in itertools.count())
            )
            by_name[own] = [x for name in list(names) for x in cells.pop(name)]
    by_name |= {name: cell[0] if len(cell) == 1 else cell for name, cell in cells.items()}
    return by_name[""] if list(by_name) == [""] else by_name or None  # type: ignore[return-value]


def _nested(cells: dict[str, object]) -> dict[str, object]:
    """`{"a.b": 1}` as `{"a": {"b": 1}}`."""
    below: dict[str, dict[str, object]] = {}
    for column, cell in cells.items():
        first, _, rest = column.partition(".")
        below.setdefault(first, {})[rest] = cell
    return {first: x[""] if list(x) == [""] else _nested(x) for first, x in below.items()}
