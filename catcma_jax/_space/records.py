"""Reading params back from flat records, even ones that went through a file or a spreadsheet.

A CSV file keeps no types. Its reader may give text for an array, the number 16 for the name "16",
and a missing value for the name "None". The space says what each cell can have been.
"""

import ast
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from catcma_jax._numbers import is_pandas_missing
from catcma_jax._space.containers import LEFT_OUT
from catcma_jax._space.listed import Listed
from catcma_jax._space.space import Space
from catcma_jax._space.variable import Variable, as_python

# Text that pandas reads as a missing value, in lower case.
_MISSING = {"", "none", "null", "na", "n/a", "nan", "-nan", "<na>", "#n/a", "#na", "#n/a n/a"}
# An item of a list as text, and the spaces after it if they alone part it from the next.
_LIST_ITEM = re.compile(r"""('(?:\\.|[^'])*'|"(?:\\.|[^"])*"|[^\s\[\],]+|\])(\s+(?=[^\s\],]))?""")
_TRUTHS = {"true": True, "false": False}


class UnreadableCellError(Exception):
    """A cell could stand for several values, or is spelled in a way that cannot be trusted."""


class RecordReader:
    """Reads the `params.<name>` columns of a table's rows, for one space."""

    def __init__(self, space: Space, rows: Sequence[Mapping[str, object]]) -> None:
        self._space = space
        # A name that stands in a column as text was not turned into anything else by the reader.
        self._texts = {
            column: {x for row in rows if isinstance(x := row.get(column), str)}
            for column in space.columns
        }

    def params(self, row: Mapping[str, object], name: str) -> object:
        """The params in a row, for `Space.partial_point`. `name` stands for it in errors.

        Raises:
            ValueError: If the row is not of this space.
            UnreadableCellError: If it is not clear what a cell holds.
        """
        if not (columns := [column for column in row if column.startswith("params.")]):
            raise ValueError(f"{name} has no column params.<name>.")
        for column in columns:
            if column not in self._texts:
                raise ValueError(f"{name} has {column}, which is not in the space.")
        values = []
        for slot, column in zip(self._space.slots, self._space.columns, strict=True):
            try:
                cell = row.get(column, LEFT_OUT)
                values.append(_value(slot.variable, cell, self._texts[column]))
            except UnreadableCellError as error:
                raise UnreadableCellError(f"The column {column} of {name} {error}") from None
        return self._space.params(values)


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, in any of the ways that readers of tables show it."""
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING
    is_nan = isinstance(cell, float | np.floating) and math.isnan(cell)
    return is_nan or cell is None or cell is np.ma.masked or is_pandas_missing(cell)


def parsed(cell: object) -> object:
    """The number or truth value that a cell spells, or else the cell itself."""
    if not isinstance(cell, str):
        return as_python(cell)
    for parse in (int, float):
        try:
            return parse(cell)
        except ValueError:
            continue
    return _TRUTHS.get(cell.strip().lower(), cell)


def _value(variable: Variable, cell: object, texts: set[str]) -> object:
    if cell is LEFT_OUT:
        return cell
    if variable.shape:
        return LEFT_OUT if is_missing(cell) else _as_lists(_evaluated(cell))
    if isinstance(variable, Listed) and variable._numbers is None:
        return _choice(variable, cell, texts)
    if is_missing(cell):
        return LEFT_OUT
    if isinstance(value := parsed(cell), str) and re.fullmatch(r"[-−+\s$€£]*\d[\d\W_eE]*", value):
        raise UnreadableCellError(f"has {cell!r}: write numbers plainly, with a decimal point.")
    return value


def _evaluated(cell: object) -> object:
    """An array's cell as lists. It may be their text, or NumPy's, which has no commas."""
    if not isinstance(cell, str):
        return cell
    if "..." in cell and "'" not in cell:
        raise UnreadableCellError("has an array that was cut short when it was written as text.")
    with_commas = _LIST_ITEM.sub(lambda match: match[1] + "," * bool(match[2]), cell.strip())
    try:
        return ast.literal_eval(with_commas)
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        raise UnreadableCellError(f"has {cell[:60]!r}, which is not a list.") from None


def _as_lists(cell: object) -> object:
    """Parquet gives an array of arrays for a matrix, which NumPy would not read as numbers."""
    if isinstance(cell, np.ndarray):
        cell = cell.tolist()
    return [_as_lists(x) for x in cell] if isinstance(cell, list) else cell


def _choice(variable: Listed, cell: object, texts: set[str]) -> object:
    """The name of the choice that a cell stands for. An unknown one is left for the space."""
    cell, names = as_python(cell), variable._options.names
    spellings = list(zip(names, variable._json_choices, strict=True))
    if isinstance(cell, str) and cell in names:
        return cell
    if is_missing(cell):
        matches = [name for name, x in spellings if is_missing(x) and x not in texts]
        if cell is None and None in variable._json_choices:
            return None
    elif isinstance(cell, str | int | float):
        exact = [name for name, x in spellings if type(x) is type(cell) and x == cell]
        value = parsed(cell.strip() if isinstance(cell, str) else cell)
        alike = [(name, parsed(x)) for name, x in spellings if x not in texts or x == value]
        alike = [(name, x) for name, x in alike if x == value]
        same_kind = [name for name, x in alike if isinstance(x, bool) == isinstance(value, bool)]
        matches = exact or same_kind or [name for name, _ in alike]
    else:
        return cell
    if len(matches) > 1:
        raise UnreadableCellError(
            f"has {cell!r}, which may stand for any of the choices {matches}. Read that column as"
            " text: in pandas, with dtype=str and keep_default_na=False."
        )
    return matches[0] if matches else LEFT_OUT if is_missing(cell) else cell
