"""Which of a space's elements are active, given the choices that a point has made.

The conditions form a tree. They are numbered from 1, parents before children, and the number 0 is
the root, which always holds. Each element belongs to one condition, and is active where that holds.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Array
from catcma_jax._space.point import Point


class BranchCondition(NamedTuple):
    """The condition that a branch is chosen: its parent holds, and one code is among `values`.

    Attributes:
        parent: The number of the enclosing condition, or 0 if there is none.
        kind: The field of `Point` that has the deciding code: `"levels"` or `"categories"`.
        column: The index of the code in that field.
        values: The codes that choose this branch.
    """

    parent: int
    kind: str
    column: int
    values: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Conditions:
    """A space's branch conditions, and the elements that belong to each.

    Attributes:
        branches: The conditions. Number k is at index k - 1.
        members: For each kind, a pair for each variable in order: the number of its condition, and
            how many free elements it has.
    """

    branches: tuple[BranchCondition, ...]
    members: Point

    def of(self, point: Point, axis: int = -2) -> Point:
        """Which of a point's codes are active, as booleans of the same shapes.

        The codes run along `axis`: -2 if the arrays have lanes, and -1 if not.
        """
        satisfied = self.satisfied(point, axis)
        return Point(*(satisfied.take(x, axis) if len(x) else None for x in self._condition_of))

    def satisfied(self, point: Point, axis: int) -> Array:
        """Which conditions hold at a point: booleans by number, from 0, along the codes' `axis`."""
        xp: Any = np if isinstance(jax.tree.leaves(point)[0], np.ndarray) else jnp
        satisfied: list[Any] = [True]
        for parent, kind, column, values in self.branches:
            code = xp.moveaxis(getattr(point, kind), axis, 0)[column]
            satisfied.append(
                satisfied[parent] & functools.reduce(xp.logical_or, (code == v for v in values))
            )
        return xp.stack(xp.broadcast_arrays(*satisfied), axis)

    def leading_to(self, column: jax.Array, categories: jax.Array) -> jax.Array:
        """Change as few of `(N_ca,)` categories as needed to make one categorical variable active.

        `column` is that variable's `()` index, or negative to change nothing. Conditions on levels
        are left as they are.
        """
        required = jnp.where(column < 0, 0, jnp.asarray(self._condition_of.categories)[column])
        # A parent has a lower number than its child, so one backward pass reaches every ancestor.
        for number, (parent, kind, selector, values) in reversed(list(enumerate(self.branches, 1))):
            if kind == "categories":
                is_unsatisfied = (required == number) & ~jnp.isin(
                    categories[selector], np.array(values, np.int32)
                )
                categories = categories.at[selector].set(
                    jnp.where(is_unsatisfied, values[0], categories[selector])
                )
            required = jnp.where(required == number, parent, required)
        return categories

    @functools.cached_property
    def is_parent(self) -> np.ndarray:
        """Which categorical variables decide a condition, `(N_ca,)`."""
        columns = [branch.column for branch in self.branches if branch.kind == "categories"]
        return np.isin(np.arange(len(self._condition_of.categories)), columns)

    def most_active(self, *kinds: str) -> int:
        """The most elements of these kinds (fields of `Point`) that can be active at once."""
        condition_of = np.concatenate([getattr(self._condition_of, kind) for kind in kinds])
        counts = np.bincount(condition_of, minlength=len(self.branches) + 1).tolist()
        for number in reversed(range(len(counts))):
            for by_value in self._children(number).values():
                counts[number] += max(
                    sum(counts[k] for k in numbers) for numbers in by_value.values()
                )
        return counts[0]

    def count_points(self, sizes: Point) -> int:
        """The number of combinations of all codes but the reals, with inactive codes ignored.

        `sizes` has the number of values of each such code, by kind.
        """
        counts = [1] * (len(self.branches) + 1)
        for number in reversed(range(len(counts))):
            children = self._children(number)
            for kind in Point._fields[1:]:
                for column in np.flatnonzero(getattr(self._condition_of, kind) == number).tolist():
                    by_value = children.get((kind, column), {}).values()
                    more = sum(math.prod(counts[k] for k in numbers) - 1 for numbers in by_value)
                    counts[number] *= int(getattr(sizes, kind)[column]) + more
        return counts[0]

    def _children(self, number: int) -> dict[tuple[str, int], dict[int, list[int]]]:
        """The numbers of a condition's children, by deciding `(kind, column)` and then by value."""
        children: dict[tuple[str, int], dict[int, list[int]]] = {}
        for child, (parent, kind, column, values) in enumerate(self.branches, 1):
            for value in values if parent == number else ():
                children.setdefault((kind, column), {}).setdefault(value, []).append(child)
        return children

    @functools.cached_property
    def _condition_of(self) -> Point:
        """The number of each element's condition: a flat array for each kind, without lanes."""
        return Point(*(np.repeat(*np.array(x, np.int32).reshape(-1, 2).T) for x in self.members))
