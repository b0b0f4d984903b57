"""Reading a user's pytree of variables: checking each, and giving it a place in a `Point`."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from catcma_jax import _checks
from catcma_jax._space.arrangements.base import Arrangement
from catcma_jax._space.branches import OneOf, Selector
from catcma_jax._space.conditions import BranchCondition
from catcma_jax._space.listed import Categorical
from catcma_jax._space.point import Point
from catcma_jax._space.ranges import Float
from catcma_jax._space.variable import Variable

MOST_VARIABLES = 10_000_000
MOST_CATEGORIES = 10_000_000
MOST_ARRANGEMENTS = 32  # each is compiled by itself


class Slot(NamedTuple):
    """Where a variable's free elements lie in a `Point`.

    Attributes:
        path: Its place in the user's space, such as `space['lr']`.
        variable: The variable.
        kind: The field of `Point` that holds its codes.
        span: Their slice of that field's last axis.
    """

    path: str
    variable: Variable
    kind: str
    span: slice


class Declaration:
    """The variables of a space, in the order of its leaves, checked for a search in this dtype.

    Attributes:
        names: A short name for each variable.
        slots: The place of each variable's codes. A `OneOf` has one for its selector, followed by
            those of its branches.
        sizes: How many free elements each kind (field of `Point`) has.
        branch_conditions: One for each branch of a `OneOf` that has several.
        condition_of: For each slot, the number of its condition from 1, or 0 if it has none.
        traced_floats: Each `Float` with traced arguments, by its place among the reals. Its slot
            has only a stand-in.
    """

    def __init__(self, space: Any, dtype: np.dtype) -> None:
        self.names: list[str] = []
        self.slots: list[Slot] = []
        self.sizes = dict.fromkeys(Point._fields, 0)
        self.branch_conditions: list[BranchCondition] = []
        self.condition_of: list[int] = []
        self.traced_floats: list[tuple[slice, Float]] = []
        self._dtype = dtype
        _check_size(space)
        self._add(space, (), condition=0)
        if not self.slots:
            raise ValueError(f"The space {space!r} is empty: it needs at least one variable.")

    def _add(self, space: Any, prefix: tuple[Any, ...], condition: int) -> None:
        """Add a slot for each variable in a part of the space, and a condition for each branch.

        `prefix` is the key path to that part, and `condition` the number of the one it is under.
        """
        for own, leaf in jax.tree.leaves_with_path(space, is_leaf=_is_leaf):
            keys, column = prefix + own, self.sizes["categories"]
            branches = leaf._branches if isinstance(leaf, OneOf) else {}
            self._add_variable(Selector(list(branches)) if branches else leaf, keys, condition)
            for index, (name, branch) in enumerate(branches.items()):
                if len(branches) > 1:
                    self.branch_conditions.append(
                        BranchCondition(condition, "categories", column, (index,))
                    )
                inner = len(self.branch_conditions) if len(branches) > 1 else condition
                self._add(branch, (*keys, jax.tree_util.DictKey(name)), inner)

    def _add_variable(self, variable: Any, keys: tuple[Any, ...], condition: int) -> None:
        """Check the leaf at the key path `keys`, and give it the next slot of its kind."""
        path = "space" + jax.tree_util.keystr(keys)
        if not isinstance(variable, Variable):
            raise TypeError(f"{path} is {variable!r}, not a variable. {_advice(variable)}")
        kind = variable._kind
        start = self.sizes[kind]
        self.sizes[kind] += int(variable._free.sum())
        span = slice(start, self.sizes[kind])
        if isinstance(variable, Float) and variable._traced:
            self.traced_floats.append((span, variable))
            variable = variable._stand_in()
        self.slots.append(Slot(path, variable, kind, span))
        self.names.append(jax.tree_util.keystr(keys, simple=True, separator=".") or "x")
        self.condition_of.append(condition)
        with naming_in_errors(self.slots[-1]):
            variable._check_fits(self._dtype)


@contextlib.contextmanager
def naming_in_errors(slot: Slot, prefix: str = "") -> Iterator[None]:
    """Put `prefix` and the slot's path and variable before the message of an error in the block."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{prefix}{slot.path} = {slot.variable!r}: {error}") from None


def _check_size(space: Any) -> None:
    """Refuse a space past the limits by its shapes alone, before any array of that size is made."""
    leaves = jax.tree.leaves(space)
    elements = categories = 0
    for leaf in leaves:  # which grows
        if isinstance(leaf, OneOf):
            leaves += [
                Selector(list(leaf._branches)),
                *jax.tree.leaves(list(leaf._branches.values())),
            ]
        elif isinstance(leaf, Variable):
            elements += math.prod(leaf.shape)
            if isinstance(leaf, Categorical):
                categories += math.prod(leaf.shape) * len(leaf._options.values)
    arrangements = sum(isinstance(leaf, Arrangement) for leaf in leaves)
    _checks.within_limit("permutations and subsets", arrangements, MOST_ARRANGEMENTS)
    _checks.within_limit("variables", elements, MOST_VARIABLES)
    _checks.within_limit("categories in all", categories, MOST_CATEGORIES)


def _is_leaf(node: Any) -> bool:
    """Stop at a list that holds no variable, so that the advice can see all of it."""
    if not isinstance(node, list | tuple):
        return False
    inside = jax.tree.leaves(node)
    return bool(inside) and not any(isinstance(leaf, Variable | OneOf) for leaf in inside)


def _advice(leaf: Any) -> str:
    """A hint at the variable that the user may have meant by a leaf that is not one."""
    items = list(leaf) if isinstance(leaf, list | tuple) else []
    are_numbers = bool(items) and all(type(x) in (int, float) for x in items)
    if are_numbers and len(items) == 2:
        low, high = items
        return f"For bounds, write cc.Float({low}, {high}) or cc.Int({low}, {high})."
    if are_numbers:
        return f"Did you mean cc.Ordinal({items}), or cc.Categorical({items})?"
    if isinstance(leaf, range):
        return f"Did you mean cc.Ordinal({leaf}), or cc.Int(low, high)?"
    if isinstance(leaf, type) and issubclass(leaf, Variable):
        return f"Call it: cc.{leaf.__name__}(...)."
    if isinstance(leaf, int | float | np.ndarray | jax.Array) and not isinstance(leaf, bool):
        return "For a start, write cc.Float(init=value); for a constant, cc.Float(value, value)."
    return f"Did you mean cc.Categorical({items or [leaf]})?"
