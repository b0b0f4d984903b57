"""Moving a run's first distribution to the caller's start, or to where earlier points were good."""

import jax
import jax.numpy as jnp

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._distributions import categorical
from catcma_jax._kernels.lanes import to_lanes
from catcma_jax._kernels.record import Array, Record
from catcma_jax._space.point import Point, known, of_coordinates

# The shares of the first spread and of the first probabilities that remain after fitting to earlier
# points. They are the way out, if those mislead.
_REMAINING_SPREAD = 0.25
_REMAINING_PROBABILITY = 0.25
_RESOLUTION = 2.0**16  # earlier points are rounded to this many steps in one starting spread


class WarmStart(Record):
    """What the caller knows of where to begin. Each field may be `None`.

    Attributes:
        start: The point to centre the search on and to evaluate first. It may have `UNKNOWN` codes.
        spread: `()`, a factor on the first σ.
        elite: The best of earlier points, `(count, ...)`, best first and padded with `UNKNOWN`.
        unseen: `(Σ K,)`, variable by variable: the probability to set aside for each choice that
            those points never made.
    """

    start: Point | None = None
    spread: Array | None = None
    elite: Point | None = None
    unseen: Array | None = None

    def apply(self, config: Config, d: Distribution) -> tuple[Distribution, Point]:
        """The distribution `d` moved and scaled accordingly, and the point at its centre."""
        if self.elite is not None:
            d = _fitted_to_elite(config, d, self.elite)
        if self.unseen is not None and (c := d.categories) is not None:
            shares = c.table.as_cells(jnp.asarray(self.unseen, config.dtype))
            d = d.replace(categories=categorical.mix_in(c, shares, 1))
        spread: jax.Array | float = 1.0
        if self.spread is not None:
            spread = jnp.clip(jnp.nan_to_num(self.spread, nan=1), 1e-15, 1e12)
            if (g := d.gaussian) is not None:
                d = d.replace(gaussian=g.replace(sigma=g.sigma * spread))
        centre = algorithm.centre(config, d)
        if self.start is None:
            return d, centre
        point = jax.tree.map(jnp.where, known(self.start), self.start, centre)
        if reals := config.coordinates.reals:
            point = point._replace(reals=reals.within_bounds(point.reals))
        g, c = d.gaussian, d.categories
        if g is not None:
            is_given = of_coordinates(known(self.start))
            mean = jnp.where(is_given, config.coordinates.centres(point), g.mean)
            g = g.replace(mean=config.coordinates.unfolded(mean))
        if c is not None:
            chosen = c.table.weighted_counts(self.start.categories[None], jnp.ones_like(c.q[:1]))
            c = categorical.mix_in(c, chosen, 1 / (1 + spread))
            margin = jnp.broadcast_to(config.rates.margin, point.categories.shape)
            c = categorical.correct_margin(c, margin)
        d = _with_arrangements(d, self.start.arrangements)
        return d.replace(gaussian=g, categories=c), config.reset_inactive(point)


def _fitted_to_elite(config: Config, d: Distribution, elite: Point) -> Distribution:
    """Fit each variable's distribution to `(count, ...)` points (Nomura et al., 2021)."""
    g, c = d.gaussian, d.categories
    if g is not None:
        is_given = of_coordinates(known(elite))
        x = jnp.where(is_given, config.coordinates.centres(elite), 0)
        x = config.coordinates.nearest_turn(x, x[0])
        # A spreadsheet or a CSV reader may change the last digits, which must not matter.
        x = jnp.round(x * _RESOLUTION) / _RESOLUTION
        # Points in another basin than the best one's would put the mean between the two.
        offsets = jnp.where(is_given & is_given[0], x - x[0], 0)
        weights = jnp.exp(-4 * jnp.mean(offsets**2, axis=1))
        shares = jnp.where(is_given, weights[:, None], 0)
        has_data = shares.sum(axis=0) > 0
        shares /= jnp.where(has_data, shares.sum(axis=0), 1)
        mean = (shares * x).sum(axis=0)
        deviations = jnp.sqrt((shares * (x - mean) ** 2).sum(axis=0) + _REMAINING_SPREAD**2)
        deviations = jnp.where(has_data, jnp.minimum(deviations, 1), 1)
        g = g.replace(
            mean=jnp.where(has_data, config.coordinates.unfolded(mean), g.mean),
            sigma=deviations.max(axis=0),
            scaling=deviations / deviations.max(axis=0),
        )
    if c is not None:
        if g is None:
            weights = jnp.ones((len(elite.categories), 1), config.dtype)
        counts = c.table.weighted_counts(elite.categories, to_lanes(weights, len(c.delta)))
        shares = counts / jnp.maximum(c.table.total(counts), jnp.finfo(config.dtype).tiny)
        c = categorical.mix_in(c, shares, 1 - _REMAINING_PROBABILITY)
    if d.annealer is not None:  # each variable takes the best point that gives it
        first = jnp.argmax(known(elite).arrangements, axis=0, keepdims=True)
        d = _with_arrangements(d, jnp.take_along_axis(elite.arrangements, first, axis=0)[0])
    return d.replace(gaussian=g, categories=c)


def _with_arrangements(d: Distribution, codes: jax.Array) -> Distribution:
    """The distribution with any annealer centred on those of `(N_ar,)` codes that are known."""
    if d.annealer is None:
        return d
    return d.replace(annealer=d.annealer.at(jnp.where(codes >= 0, codes, d.annealer.centre)))
