"""Algorithm 1 of the paper: `ask` and `tell`. The numbers in comments are its line numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._annealing.annealer import Annealer
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Ranking
from catcma_jax._core.streams import Stream
from catcma_jax._distributions import categorical, gaussian, integer
from catcma_jax._distributions.categorical import Categories
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._distributions.rates import Rates, path_count
from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import to_lanes
from catcma_jax._kernels.record import Array, Record
from catcma_jax._space.point import Point, of_coordinates


class Distribution(Record):
    """What points are sampled from. A part is `None` if the space has no such variables.

    Attributes:
        gaussian: The distribution over reals and integers.
        categories: The distributions over categorical variables.
        leave_probabilities: `(N_in,)`, the chance that a sample of each integer differs from the
            mean's integer. The margin correction reads it in the next generation.
        annealer: The distribution over permutations and subsets, which the paper does not have.
    """

    gaussian: Gaussian | None
    categories: Categories | None
    leave_probabilities: jax.Array | None
    annealer: Annealer | None


class Weights(NamedTuple):
    """The recombination weights of a generation, by row.

    Attributes:
        step: `(λ,)`, for the steps of m and q.
        signed: `(λ,)`, for the update of C. Those of the worse half are negative.
        mu_w: `()`, the effective number of selected rows, which normalises the evolution paths.
        sum_to_one: Whether `step` is known to, which spares the update of q a sum.
    """

    step: jax.Array
    signed: jax.Array
    mu_w: Array | float
    sum_to_one: bool = False


def start(config: Config, mean: jax.Array | None, sigma: jax.Array) -> Distribution:
    """Line 1: a round Gaussian with an `(n,)` mean and a `()` σ, and the first probabilities."""
    lanes = len(sigma)
    g = None if mean is None else gaussian.start(mean, sigma, config.covariance_form)
    c = leave = None
    if config.probabilities is not None:
        c = categorical.start(jnp.asarray(to_lanes(config.probabilities, lanes)), config.table)
    if config.integer_count:
        leave = jnp.ones((config.integer_count, lanes), config.dtype)
    annealer = None
    if config.arrangements:
        annealer = Annealer.start(config.arrangements, config.has_only_arrangements, sigma)
    return Distribution(g, c, leave, annealer)


def ask(
    config: Config,
    d: Distribution,
    key: jax.Array,
    count: int,
    adjust_z: Callable[[jax.Array], jax.Array] = lambda z: z,
) -> tuple[Point, jax.Array | None]:
    """Lines 3 to 6: sample `count` points from a `(2,)` key.

    Returns their `(count, ...)` codes, and the `(count, n)` standard normal samples z behind them,
    which pass through `adjust_z` first. Without a Gaussian, z is `None`.
    """
    g, c = d.gaussian, d.categories
    categories = None if c is None else c.table.draw(key, Stream.CATEGORIES, count, c.q)
    points = Point(None, None, categories)
    z = None
    if g is not None:
        z = adjust_z(gaussian.sample_z(g, config.variant, key, Stream.GAUSSIAN, count))
        points = config.coordinates.decode(g.mean + g.offsets(z), categories)
    if config.arrangements and d.annealer:
        is_active = _active_arrangements(config, d.annealer, points, count)
        drawn = d.annealer.draw(config.arrangements, key, Stream.MOVES, is_active)
        points = points._replace(arrangements=drawn)
    return points, z


def weigh(config: Config, ranks: jax.Array) -> Weights:
    """Line 7: the weights of rows with these `(λ,)` ranks."""
    signed = jnp.asarray(config.weights, config.dtype).at[ranks].get(mode="promise_in_bounds")
    mu_w = float(path_count(config.variant, config.weights.clip(0)))
    return Weights(jnp.maximum(signed, 0), signed, mu_w, sum_to_one=True)


def tell(
    config: Config,
    d: Distribution,
    rates: Rates,
    points: Point,
    z: jax.Array | None,
    weights: Weights,
    clock: jax.Array,
    lag: jax.Array | None = None,
) -> Distribution:
    """Lines 8 to 15: the distribution after one generation.

    Args:
        config: The run's.
        d: The distribution that the generation was drawn from.
        rates: The learning rates and margins.
        points: The generation's codes, `(λ, ...)`.
        z: The standard normal samples behind them, `(λ, n)`.
        weights: Their recombination weights.
        clock: `()`, the generation's number, which says when C is decomposed.
        lag: `(λ, n)`, what to add to z for the step of the mean alone, if anything.
    """
    g, c, leave = d.gaussian, d.categories, d.leave_probabilities
    variant, signed = config.variant, weights.signed
    active = config.conditions.of(points) if config.conditions else None

    if (old := g) is not None and z is not None:
        if leave is not None:
            z, has_left = _centre_integers(config, old, points.levels, z, signed, active)
        z, n_by_row, n = _active_part(old, z, weights.step, active)
        step = of_mean = gaussian.recombine(z, weights.step)
        for_c = _covariance_weights(config, rates, signed)
        if lag is not None:
            lag = _active_part(old, lag, weights.step, active)[0]
            of_mean = step + gaussian.recombine(lag, weights.step)
        g = gaussian.update_mean(old, rates, of_mean)  # 8
        g = gaussian.update_paths(g, variant, rates, step, weights.mu_w, n)  # 9
        g = gaussian.update_covariance(g, variant, rates, z, for_c, n_by_row)  # 10
        if variant.enhanced:
            g = gaussian.update_step_size(g, rates, n)  # 10
        g = gaussian.decompose(g, clock, config.decomposition_interval, config.decomposes_exactly)
        g = gaussian.keep_in_range(g, variant.least_variance)  # 14
        if active:
            g = gaussian.preserve_inactive(old, g, of_coordinates(active), signed.clip(0))
        g = _keep_to_bounds(config, g)
        if leave is not None:
            g, leave = _correct_integer_margin(config, g, rates, jnp.where(has_left, 1, leave))

    if c is not None:
        chosen = (
            jnp.where(active.categories, points.categories, -1) if active else points.categories
        )
        sum_to_one = weights.sum_to_one and not active  # an inactive variable's rows do not count
        gradient = categorical.natural_gradient(c, chosen, weights.step, sum_to_one)
        c = categorical.update_probabilities(c, gradient, rates.eta)  # 11
        if variant.enhanced:
            c = categorical.accumulate_gradient(c, gradient)  # 12
            c = categorical.update_trust_region(c)  # 13
        c = categorical.correct_margin(c, rates.margin)  # 15

    return Distribution(g, c, leave, d.annealer)


def anneal(
    config: Config, d: Distribution, rates: Rates, points: Point, scores: jax.Array, key: jax.Array
) -> Distribution:
    """What `tell` leaves to do for arrangements, which learn from `(λ,)` scores and not ranks."""
    if not (config.arrangements and d.annealer):
        return d
    is_active = _active_arrangements(config, d.annealer, points, len(scores))
    uniform = random.to_uniform(random.bits(key, Stream.ACCEPTANCE, ()))
    rate = jnp.broadcast_to(rates.c_a, uniform.shape)
    told = points.arrangements, is_active, scores
    return d.replace(annealer=d.annealer.told(config.arrangements, *told, rate, uniform))


def keep_sigma_above_rounding(
    old: Distribution, new: Distribution, ranking: Ranking
) -> Distribution:
    """`new`, with σ no lower than `old`'s if the better half's scores differ only by rounding.

    On a long ridge such ranks are random, and would shrink σ until the search stopped.
    """
    if new.gaussian is None or old.gaussian is None:
        return new
    best, sigma = ranking.best_score, new.gaussian.sigma
    # An objective that sums many terms errs by several eps, depending on the order of the sum.
    is_flat = ranking.median_score - best <= 8 * jnp.finfo(best.dtype).eps * jnp.abs(best)
    sigma = jnp.where(is_flat, jnp.maximum(sigma, old.gaussian.sigma), sigma)
    return new.replace(gaussian=new.gaussian.replace(sigma=sigma))


def centre(config: Config, d: Distribution) -> Point:
    """The point at the mean, with its integers rounded and the likeliest categories."""
    g, c = d.gaussian, d.categories
    categories = None if c is None else c.table.highest(c.q)
    return point_at(config, None if g is None else g.mean, categories, d.annealer)


def point_at(
    config: Config, mean: jax.Array | None, categories: jax.Array | None, annealer: Annealer | None
) -> Point:
    """The point with these `(n,)` coordinates, these `(N_ca,)` categories and that centre."""
    point = Point(None, None, categories)
    if mean is not None:
        point = config.coordinates.decode(mean, categories)
    if config.arrangements and annealer:
        point = point._replace(arrangements=annealer.placed_centre(config.arrangements))
    return point


def widened(config: Config, d: Distribution, spread: jax.Array) -> Distribution:
    """The distribution with σ at least the `()` `spread`, and with samples that are as wide.

    A part of the samples' width lies in C, so raising σ alone might leave them narrow. The reals
    keep their shape, and the widest gets that spread. Each integer gets it by itself.
    """
    if (g := d.gaussian) is None:
        return d
    deviations = g.deviations()
    first = config.coordinates.real_count
    widths = deviations.at[:first].set(deviations[:first].max(axis=0, initial=0))
    factors = jnp.maximum(1, spread / widths)
    sigma = jnp.maximum(g.sigma, spread)
    g = g.replace(sigma=sigma, scaling=g.scaling * factors * (g.sigma / sigma))
    return d.replace(gaussian=g)


def _active_arrangements(
    config: Config, annealer: Annealer, points: Point, count: int
) -> jax.Array:
    """`(count, N_ar)`, which codes of arrangements are active under these points' choices."""
    if config.conditions:
        return config.conditions.of(points).arrangements
    return jnp.ones((count, *annealer.centre.shape), bool)


def _active_part(
    g: Gaussian, z: jax.Array, weights: jax.Array, active: Point | None
) -> tuple[jax.Array, jax.Array | int, jax.Array | int]:
    """`(λ, n)` z without its inactive coordinates, and the dimensions that are left.

    Those are `(λ,)` for the rows, and `()` for their weighted mean. Without a `OneOf` both are n.
    """
    if not active:
        return z, len(g.mean), len(g.mean)
    counts = of_coordinates(active).sum(axis=1, dtype=z.dtype)
    mean_count = (counts * weights**2).sum(axis=0) / (weights**2).sum(axis=0)
    z = gaussian.restrict_to_active(g, z, of_coordinates(active))
    return z, counts, jnp.maximum(mean_count, 1)


def _covariance_weights(config: Config, rates: Rates, signed: jax.Array) -> jax.Array:
    """`(λ,)` weights, with the negative ones scaled to what C can bear, or else to 0."""
    n, is_used = config.active_dimensions, config.variant.negative_weights
    mass = gaussian.negative_mass(rates, n, config.weights) if is_used else 0
    return jnp.where(signed < 0, mass * signed, signed)


def _keep_to_bounds(config: Config, g: Gaussian) -> Gaussian:
    """An equivalent Gaussian whose mean lies between the bounds, and is no wider than they are."""
    reals, widest = config.coordinates.reals, config.coordinates.widest
    if reals and reals.is_bounded:
        # Beyond a mirror, a value near zero would have a large coordinate and lose its precision.
        g = gaussian.mirror(g, *reals.reflect(g.mean[: config.coordinates.real_count]))
    return g if widest is None else gaussian.limit_deviations(g, widest)


def _centre_integers(
    config: Config,
    g: Gaussian,
    levels: jax.Array,
    z: jax.Array,
    signed: jax.Array,
    active: Point | None,
) -> tuple[jax.Array, jax.Array]:
    """Move each selected sample that left the mean's integer to the centre of its own integer.

    Returns the `(λ, n)` z after those moves, and for each integer whether any had left, `(N_in,)`.
    """
    first, grid = config.coordinates.real_count, config.coordinates.levels
    assert grid is not None
    selected = (signed > 0)[:, None] & (active.levels if active else True)
    left = levels != grid.positions(g.mean[first:])
    has_left = (left & selected).any(axis=0)
    x = (g.mean + g.offsets(z))[:, first:]
    moves = integer.centring(x, grid.coordinates(levels), left, selected)
    moves = g.whiten(jnp.pad(moves, ((0, 0), (first, 0), (0, 0))))
    return z + gaussian.clip_length(moves, math.sqrt(len(g.mean))), has_left


def _correct_integer_margin(
    config: Config, g: Gaussian, rates: Rates, ceiling: jax.Array
) -> tuple[Gaussian, jax.Array]:
    """Keep each integer's chance of leaving its value between the margin and `(N_in,)` ceilings."""
    grid = config.coordinates.levels
    assert grid is not None
    cell = grid.cell(grid.positions(g.mean[config.coordinates.real_count :]))
    return integer.correct_margin(g, cell, rates.integer_margin, ceiling)
