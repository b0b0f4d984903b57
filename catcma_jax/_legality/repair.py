"""Changing illegal points until they are legal, with no help but that of `where` itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._kernels import random
from catcma_jax._legality import projection
from catcma_jax._legality.predicates import Predicate
from catcma_jax._legality.rows import Rows, are_equal, joined, repeated, rows_where
from catcma_jax._space.kinds import mutation
from catcma_jax._space.point import Point, overridden

_MUTATIONS = 12  # of each row, in each step
_HALVINGS = 10  # of the way to a legal point


class RepairState(NamedTuple):
    """`(count, ...)` rows on their way to the legal region.

    Attributes:
        rows: Where they are.
        distances: `(count,)`, about how far their reals still have to go, in coordinates.
        scales: `(J,)`, those of the values.
        spreads: `(N_co,)`, the reals' standard deviations at the beginning, relative to the widest.
    """

    rows: Rows
    distances: jax.Array
    scales: jax.Array
    spreads: jax.Array | None

    @staticmethod
    def is_possible(config: Config, predicate: Predicate) -> bool:
        """Whether there is any step to take. Booleans alone do not say where reals should go."""
        return any(config.kinds.discrete) or any(predicate.are_numbers)

    @classmethod
    def begin(cls, config: Config, rows: Rows) -> "RepairState":
        """From points of one distribution."""
        spreads = None
        if reals := config.coordinates.reals:
            x = reals.scaled(rows.points.reals)
            spreads = reals.nearest_turn(x, x[0]).std(axis=0)
            spreads = jnp.clip(jnp.nan_to_num(spreads / spreads.max(axis=0), nan=1), 1e-3, 1)
        return cls(rows, jnp.full_like(rows.values[:, 0], jnp.inf), rows.scales(), spreads)

    def step(
        self,
        config: Config,
        predicate: Predicate,
        key: jax.Array,
        fixed: Point | None = None,
        avoided: Point | None = None,
        may_wander: jax.Array | bool = True,
    ) -> "RepairState":
        """Each illegal row takes its first legal candidate, or else the least violating one.

        The candidates lie along a Newton step of the reals, or have one other variable mutated.

        Args:
            config: The run's.
            predicate: Its `where`.
            key: `(2,)`.
            fixed: The codes that no mutation may change, as in `overridden`.
            avoided: A point to pass over, since it has been evaluated.
            may_wander: Whether a row also takes a candidate that violates just as much.
        """
        rows = self.rows
        candidates = []
        sizes = self.distances
        if self.spreads is not None and any(predicate.are_numbers):
            uniform = random.to_uniform(random.bits(key, 0, ()))
            newton = self.spreads, self.distances, uniform
            projected, sizes = projection.steps(config, predicate, rows, *newton)
            candidates.append(projected)
        if any(config.kinds.discrete):
            kinds = config.kinds._replace(reals=None)
            candidates.append(overridden(_mutations(config, kinds, rows.points, key), fixed))
        tried = Rows.of(config, predicate, joined(*candidates))

        # A mutation that changes nothing still wins a tie, so that a row can cross a plateau.
        place = np.arange(len(tried.values), dtype=config.dtype)[:, None, None]
        violations = tried.violations(self.scales) * (1 - 1e-6 * place)
        merits = jnp.where(tried.is_legal, place - len(place), violations)
        if avoided is not None:
            merits = jnp.where(are_equal(tried.points, avoided), jnp.inf, merits)
        best = tried.lowest(merits)
        before = rows.violations(self.scales)
        after = best.violations(self.scales)
        moves = ~rows.is_legal & (merits.min(axis=0) <= before)
        moves &= may_wander | best.is_legal | (after < before)
        left = jnp.nan_to_num(sizes * after / before, nan=1)
        # After a step that failed, the probes were probably too long.
        distances = jnp.where(moves & (left > 0), left, jnp.where(sizes > 0, sizes / 16, jnp.inf))
        return self._replace(rows=rows_where(moves, best, rows), distances=distances)


def retreated(
    config: Config, predicate: Predicate, rows: Rows, legal: Point, key: jax.Array
) -> Rows:
    """`(count, ...)` rows, with each illegal one moved towards a `legal` point, at worst onto it.

    Each candidate keeps half as much of the row as the one before. Mutations of that point follow.
    """
    count = len(rows.values)
    shares = 0.5 ** np.arange(1, _HALVINGS + 1, dtype=config.dtype)[:, None, None, None]
    uniforms = random.to_uniform(random.bits(key, 2, (_HALVINGS, count, config.code_count)))
    keeps = Point(*jnp.split(uniforms < shares, np.cumsum(config.code_counts)[:-1], axis=2))
    if kind := config.arrangements:  # each is kept or dropped whole
        firsts = np.array([span.start for span in kind.spans])[kind.variable_of]
        keeps = keeps._replace(arrangements=keeps.arrangements[:, :, firsts])
    by_kind = zip(keeps, rows.points, legal, strict=True)
    between = Point(*(None if x is None else jnp.where(keep, own, x) for keep, own, x in by_kind))
    if reals := config.coordinates.reals:
        start = reals.scaled(legal.reals)
        way = reals.nearest_turn(reals.scaled(rows.points.reals), start) - start
        between = between._replace(reals=reals.unscaled(start + shares * way))

    around = _mutations(config, config.kinds, repeated(legal, count), key)
    tried = Rows.of(config, predicate, joined(between, around))
    is_new = tried.is_legal & ~are_equal(tried.points, legal)
    last_resort = Rows(repeated(legal, count), jnp.zeros_like(rows.values))
    found = rows_where(is_new.any(axis=0), tried.first(is_new), last_resort)
    return rows_where(rows.is_legal, rows, found)


def _mutations(config: Config, kinds: Point, points: Point, key: jax.Array) -> Point:
    """`(_MUTATIONS, count, ...)` points, with one variable of these `kinds` changed in each."""
    many = jax.tree.map(lambda x: lax.collapse(x, 0, 2), repeated(points, _MUTATIONS))
    shape = len(jax.tree.leaves(many)[0]), mutation.uniforms_of_a_change(points)
    uniforms = random.to_uniform(random.bits(key, 1, shape)).astype(config.dtype)
    changed = mutation.with_one_change(kinds, many, uniforms)
    return jax.tree.map(lambda x: x.reshape(_MUTATIONS, -1, *x.shape[1:]), changed)
