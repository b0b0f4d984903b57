"""The points that a search has evaluated or is evaluating, so that none is evaluated twice."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import jax
import numpy as np

from catcma_jax._core.config import Config
from catcma_jax._space.point import Point

_Entry = TypeVar("_Entry")

_LONGEST_KEY = 16  # codes; those of a longer point are hashed
# A new point is sought by this many mutations. After each so many, they change one more variable.
_TRIES, _TRIES_PER_CHANGE = 64, 8
_MOST_COUNTED = 2**40  # no search uses up a larger space


class EvaluationCache(Generic[_Entry]):
    """A dict from points to the caller's entries, which can also find a point that it lacks.

    A point is its NumPy codes, without lanes. Inactive variables do not tell points apart.

    Attributes:
        entries: By the points' `keys`.
    """

    def __init__(self, config: Config) -> None:
        self.entries: dict[bytes, _Entry] = {}
        coordinates = config.coordinates.without_lanes()
        self._reals = coordinates.reals
        levels = coordinates.levels.last + 1 if coordinates.levels else ()
        self._counts = Point(None, np.array(levels, np.int64), config.category_counts)
        counts = np.concatenate(self._counts[1:])
        self._conditions, self._size = config.conditions, None
        if config.conditions and not self._reals:
            self._size = config.conditions.count_points(self._counts)
        elif not self._reals and np.log2(counts).sum() < math.log2(_MOST_COUNTED):
            self._size = math.prod(counts.tolist())

    @property
    def is_full(self) -> bool:
        """Whether it has every point of the space."""
        return self._size is not None and len(self.entries) >= self._size

    def get(self, point: Point) -> _Entry | None:
        """The entry of a point, or `None` if it has none."""
        return self.entries.get(self.key(point))

    def add(self, point: Point, entry: _Entry) -> _Entry:
        """Give a point an entry, unless it has one. Returns the entry that it then has."""
        return self.entries.setdefault(self.key(point), entry)

    def key(self, point: Point) -> bytes:
        """`keys` for one point."""
        return self.keys(Point(*(None if x is None else x[None] for x in point)), 1)[0]

    def keys(self, points: Point, count: int) -> list[bytes]:
        """The key of each of `(count, ...)` points. Equal points have equal keys."""
        if self._conditions:
            active = self._conditions.of(points, -1)
            points = jax.tree.map(lambda x, own: np.where(own, x, 0), points, active)
        if not (parts := [x for x in points if x is not None]):
            return [b""] * count
        # Adding zero makes -0.0 the same as 0.0.
        table = np.ascontiguousarray(np.concatenate(parts, axis=1, dtype=float) + 0)
        if table.shape[1] > _LONGEST_KEY:
            return [hashlib.blake2b(row, digest_size=16).digest() for row in table]
        return table.view(f"V{table.shape[1] * table.itemsize}").ravel().tolist()

    def remove(self, point: Point) -> None:
        """Drop the entry of a point, if it has one."""
        self.entries.pop(self.key(point), None)

    def new_point_near(
        self,
        point: Point,
        rng: np.random.Generator,
        rounded: Callable[[Point], Point] = Point._make,
    ) -> Point | None:
        """A point without an entry, as near to `point` as can be found; or else `None`.

        `rounded` maps a point to the one that would really be evaluated.
        """
        if self.is_full:
            return None
        return next(
            (p for p in map(rounded, self._mutations(point, rng)) if self.get(p) is None), None
        )

    def _mutations(self, point: Point, rng: np.random.Generator) -> Iterator[Point]:
        """Ever larger mutations of a point; then, if the space is finite, points all over it."""
        places = [(kind, i) for kind, x in enumerate(point) if x is not None for i in range(len(x))]
        for attempt in range(_TRIES if places else 0):
            other = Point(*(None if x is None else x.copy() for x in point))
            for place in rng.integers(len(places), size=1 + attempt // _TRIES_PER_CHANGE):
                kind, i = places[place]
                self._change(other, kind, i, rng, attempt / _TRIES)
            yield other
        if self._size is None:
            return
        counts, first = np.concatenate(self._counts[1:]), int(rng.integers(_MOST_COUNTED))
        for number in range(first, first + self._size * (_TRIES if self._conditions else 1)):
            if self._conditions:  # most numbers would differ in inactive codes only
                digits = rng.integers(counts)
            else:
                digits = np.array(np.unravel_index(number % self._size, counts))
            codes = zip(point[1:], np.split(digits, [len(self._counts.levels)]), strict=True)
            yield Point(None, *(None if x is None else new.astype(x.dtype) for x, new in codes))

    def _change(
        self, point: Point, kind: int, i: int, rng: np.random.Generator, boldness: float
    ) -> None:
        """Mutate element `i` of one kind of code in place. `boldness`, up to 1, widens the step."""
        codes = point[kind]
        if codes is point.categories:
            codes[i] = (
                codes[i] + rng.integers(1, self._counts.categories[i])
            ) % self._counts.categories[i]
        elif codes is point.levels:
            step = rng.choice([-1, 1]) * rng.geometric(1 / (1 + 8 * boldness))
            codes[i] = np.clip(int(codes[i]) + step, 0, self._counts.levels[i] - 1)
        elif reals := self._reals:
            step = reals.unit[i] * rng.normal() * 10 ** rng.uniform(6 * boldness - 6, 0)
            is_log = reals.log is not None and reals.log[i]
            with np.errstate(over="ignore"):
                moved = codes[i] * 10**step if is_log else codes[i] + step
            codes[i] = np.clip(moved, reals.low[i], reals.high[i])
