"""Reading earlier evaluations, in each form that `earlier` takes."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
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
    """

    point: Point
    fitness: list[float]
    is_feasible: bool


def read_evaluations(space: Space, earlier: object) -> list[Evaluation]:
    """The usable ones. Those that failed or lie outside the space are skipped, with one warning."""
    items = _items(earlier)
    reader = RecordReader(space, [item for item in items if isinstance(item, Mapping)])
    usable, causes = [], []
    for number, item in enumerate(items):
        name = f"earlier[{number}]"
        params, fitness, is_feasible = _parts(item, name)
        try:
            if not np.all(np.less(fitness, math.inf)):
                raise ValueError(f"{name} has the fitness {', '.join(map(str, fitness))}.")
            params = reader.params(item, name) if isinstance(item, Mapping) else params
            usable.append(Evaluation(space.partial_point(params, name), fitness, is_feasible))
        except UnreadableCellError as error:
            raise ValueError(str(error)) from None
        except (TypeError, ValueError) as error:
            causes.append(str(error))
    if causes:
        message = f"Skipping {len(causes):,} of {len(items):,} earlier evaluations."
        warnings.warn(f"{message} The first: {causes[0]}", stacklevel=5)
    if len(counts := {len(each.fitness) for each in usable}) > 1:
        raise ValueError(f"earlier has both {min(counts)} and {max(counts)} objectives.")
    return usable


def _items(earlier: object) -> list[object]:
    """Each pair or row. A row's columns lose the spaces and byte-order mark around their names."""
    if hasattr(earlier, "itertuples") and hasattr(earlier, "to_dict"):  # pandas
        earlier = earlier.to_dict("records")
    elif hasattr(earlier, "to_pylist"):  # Arrow
        earlier = earlier.to_pylist()
    elif hasattr(earlier, "to_dicts"):  # Polars
        earlier = earlier.to_dicts()
    elif hasattr(earlier, "fitness") and (earlier := getattr(earlier, "trials", None)) is None:
        raise TypeError(
            "Only a Result of jit=False has trials for earlier. Try start=result.params."
        )
    if isinstance(earlier, str | Mapping) or not isinstance(earlier, Iterable):
        raise TypeError(f"earlier must be (params, fitness) pairs or a Result, not {earlier!r}.")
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
        raise TypeError("earlier must be known when tracing. Give a traced point as start.")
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
