"""Which of a space's elements are active, given the choices that a point has made."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._space.point import Point


class Gate(NamedTuple):
    """A condition. It is open where the gate `above` is, and one code is among `values`.

    Attributes:
        above: The number of an earlier gate. Gates count from 1, and 0 is always open.
        kind: `"levels"` or `"categories"`, and `column` the place of the code among those.
    """

    above: int
    kind: str
    column: int
    values: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Conditions:
    """Some gates, and the elements behind each. Arrays have lanes unless `axis` is -1.

    Attributes:
        members: For each kind, pairs of a gate and a count of elements, in their order.
    """

    gates: tuple[Gate, ...]
    members: Point

    def of(self, point: Point, axis: int = -2) -> Point:
        """Which of a point's codes are active."""
        opened = self.opened(point, axis)
        return Point(*(opened.take(x, axis) if len(x) else None for x in self._behind))

    def opened(self, point: Point, axis: int) -> Any:
        """Which gates are open at a point, along the axis of its codes."""
        xp: Any = np if isinstance(jax.tree.leaves(point)[0], np.ndarray) else jnp
        opened: list[Any] = [True]
        for above, kind, column, values in self.gates:
            code = xp.moveaxis(getattr(point, kind), axis, 0)[column]
            opened.append(
                opened[above] & functools.reduce(xp.logical_or, (code == v for v in values))
            )
        return xp.stack(xp.broadcast_arrays(*opened), axis)

    def leading_to(self, column: jax.Array, categories: jax.Array) -> jax.Array:
        """`(N_ca,)` categories, changed as little as makes the `()` column active."""
        gate = jnp.where(column < 0, 0, jnp.asarray(self._behind.categories)[column])
        for number, (above, kind, parent, values) in reversed(list(enumerate(self.gates, 1))):
            if kind == "categories":
                is_shut = (gate == number) & ~jnp.isin(
                    categories[parent], np.array(values, np.int32)
                )
                categories = categories.at[parent].set(
                    jnp.where(is_shut, values[0], categories[parent])
                )
            gate = jnp.where(gate == number, above, gate)
        return categories

    @functools.cached_property
    def is_parent(self) -> np.ndarray:
        """Which categorical variables open gates, `(N_ca,)`."""
        columns = [gate.column for gate in self.gates if gate.kind == "categories"]
        return np.isin(np.arange(len(self._behind.categories)), columns)

    def most_active(self, *kinds: str) -> int:
        """How many elements of these kinds can be active at once."""
        behind = np.concatenate([getattr(self._behind, kind) for kind in kinds])
        counts = np.bincount(behind, minlength=len(self.gates) + 1).tolist()
        for number in reversed(range(len(counts))):
            for by_value in self._below(number).values():
                counts[number] += max(sum(counts[g] for g in gates) for gates in by_value.values())
        return counts[0]

    def count_points(self, sizes: Point) -> int:
        """How many points differ in active codes, given how many values each code has."""
        counts = [1] * (len(self.gates) + 1)
        for number in reversed(range(len(counts))):
            below = self._below(number)
            for kind in ("levels", "categories"):
                for column in np.flatnonzero(getattr(self._behind, kind) == number).tolist():
                    opening = below.get((kind, column), {}).values()
                    more = sum(math.prod(counts[g] for g in gates) - 1 for gates in opening)
                    counts[number] *= int(getattr(sizes, kind)[column]) + more
        return counts[0]

    def _below(self, number: int) -> dict[tuple[str, int], dict[int, list[int]]]:
        """The gates directly below one, by the code that opens them and then by its value."""
        below: dict[tuple[str, int], dict[int, list[int]]] = {}
        for child, (above, kind, column, values) in enumerate(self.gates, 1):
            for value in values if above == number else ():
                below.setdefault((kind, column), {}).setdefault(value, []).append(child)
        return below

    @functools.cached_property
    def _behind(self) -> Point:
        """The gate of each element."""
        return Point(*(np.repeat(*np.array(x, np.int32).reshape(-1, 2).T) for x in self.members))
