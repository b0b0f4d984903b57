"""The points that a run has evaluated or is evaluating, so that none is evaluated twice."""

import hashlib
import itertools
from collections.abc import Callable

import numpy as np

from catcma_jax._core.config import Config
from catcma_jax._legality.predicates import PythonWhere
from catcma_jax._results.trials import TrialRecord
from catcma_jax._space.space import Space
from catcma_jax._study import new_points

KEY_BYTES = 16
_MOST_REFUSED = 2**18  # points, after which no legal one is taken to be left


class EvaluationCache:
    """The trial of each point, which can also find a point that has none.

    A point is its `flat_codes`. Inactive variables do not tell points apart. Unless it
    `is_enabled`, it stays empty.

    Attributes:
        entries: By the points' `keys`. A trial that has not been read from the journal is `None`.
    """

    def __init__(
        self, space: Space, config: Config, is_enabled: bool, where: PythonWhere | None
    ) -> None:
        self.entries: dict[bytes, TrialRecord | None] = {}
        self._space = space
        self._conditions = config.conditions
        self._is_enabled = is_enabled
        self._config = config
        self._where = where
        self._size = new_points.point_count(config)

    @property
    def is_full(self) -> bool:
        """Whether it has every point of the space."""
        return self._size is not None and len(self.entries) >= self._size

    def active(self, codes: np.ndarray) -> np.ndarray:
        """Which of `(count, width)` codes are those of active variables."""
        if not self._conditions:
            return np.ones(codes.shape, bool)
        active = self._conditions.of(self._space.unflattened(codes), -1)
        return np.hstack([x for x in active if x is not None])

    def keys(self, codes: np.ndarray) -> list[bytes]:
        """The key of each row of `(count, width)` codes. Equal points have equal keys."""
        if self._conditions:
            codes = np.where(self.active(codes), codes, 0)
        rows = np.ascontiguousarray(codes + 0)  # adding zero makes -0.0 the same as 0.0
        return [hashlib.blake2b(row, digest_size=KEY_BYTES).digest() for row in rows]

    def key_of(self, trial: TrialRecord) -> bytes:
        """The key of a trial's point."""
        if trial.cache_key is None:
            trial.cache_key = self.keys(np.array([trial.codes]))[0]
        return trial.cache_key

    def add(self, trial: TrialRecord) -> None:
        """Make a trial that of its point."""
        if self._is_enabled:
            self.entries[trial.cache_key or self.key_of(trial)] = trial

    def remove(self, trial: TrialRecord) -> None:
        """Free a trial's point, if that has no other trial."""
        if self.entries.get(self.key_of(trial)) is trial:
            del self.entries[self.key_of(trial)]

    def new_point_near(
        self,
        codes: np.ndarray,
        rng: np.random.Generator,
        rounded: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray | None:
        """A legal point without a trial, as near to `codes` as can be found; or else `None`.

        `rounded` maps a point to the one that would really be evaluated.
        """
        if self.is_full:
            return None
        batches = new_points.ever_further(self._space, self._config, codes, rng)
        others = (rounded(x) for batch in batches for x in batch)
        unused = (x for x in others if self.keys(x[None])[0] not in self.entries)
        if self._where is None:
            return next(unused, None)
        return next(filter(self._where.is_legal, itertools.islice(unused, _MOST_REFUSED)), None)
