"""The Gaussian over real and integer coordinates: CMA-ES.

A sample is x = m + σ A B D z. Its noise z and its step y = D z are in the eigenbasis of C, so
that C^(-1/2) y is z itself and is never computed.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._distributions.covariance import Diagonal, Full
from catcma_jax._distributions.low_rank import LowRank
from catcma_jax._distributions.rates import Rates, Recipe, effective_count
from catcma_jax._kernels import random
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import norm, total, weighted_total

COVARIANCES: dict[str, Any] = {"full": Full, "diagonal": Diagonal, "low-rank": LowRank}

# Λ_min. The paper's 1e-30 would hold reals back in float64 once an integer has a tiny variance.
_LEAST_VARIANCE = {"float32": 1e-30, "float64": 1e-100}
GREATEST_DEVIATION = 1e15
_GREATEST_MEAN = 1e30
_GREATEST_CONDITION = 1e26
# Where C's largest eigenvalue may drift before σ takes over its scale.
_SCALE_RANGE = {"float32": (1e-8, 1e4), "float64": (1e-60, 1e60)}
_ORTHOGONAL_GROUP = 16


class Gaussian(Record):
    """N(m, σ² A C A) and what adapts it.

    Attributes:
        mean: m, `(n,)`.
        sigma: σ, `()`.
        scaling: The diagonal of A, `(n,)`. It is 1 but for the integers' margin and for bounds,
            which limit it and whose mirrors change its sign.
        covariance: C.
        paths: p_σ and p_c in C's eigenbasis, `(2, n)`.
        age: t, `()`: updates since the start or the last restart.
    """

    mean: jax.Array
    sigma: jax.Array
    scaling: jax.Array
    covariance: Full | Diagonal
    paths: jax.Array
    age: jax.Array

    def deviations(self) -> jax.Array:
        """The standard deviation of each coordinate, `(n,)`."""
        return self.sigma * jnp.sqrt(self.covariance.variances()) * jnp.abs(self.scaling)

    def offsets(self, noise: jax.Array) -> jax.Array:
        """x - m for `(count, n)` noise."""
        steps = self.covariance.to_coordinates(self.covariance.stretch(noise))
        return self.sigma * steps * self.scaling

    def whiten(self, offsets: jax.Array) -> jax.Array:
        """The noise that gives `(count, n)` offsets from the mean."""
        steps = self.covariance.to_axes(offsets / self.scaling / self.sigma)
        return self.covariance.unstretch(steps)


def start(mean: jax.Array, sigma: jax.Array, form: type[Full] | type[Diagonal]) -> Gaussian:
    """A round Gaussian around an `(n,)` mean."""
    return Gaussian(
        mean=mean,
        sigma=sigma,
        scaling=jnp.ones_like(mean),
        covariance=form.unit(mean),
        paths=jnp.zeros_like(mean, shape=(2, *mean.shape)),
        age=jnp.zeros_like(mean[0], jnp.int32),
    )


def draw_noise(g: Gaussian, recipe: Recipe, key: jax.Array, stream: int, size: int) -> jax.Array:
    """`(size, n)` noise. Each row alone is standard normal, whatever ties the rows together."""
    n, lanes = g.mean.shape
    count = -(-size // 2) if recipe.mirrored else size
    group = min(count, n, _ORTHOGONAL_GROUP) if recipe.orthogonal else 1
    noise = random.normal(key, stream, (group, -(-count // group), n), g.mean.dtype)
    if group > 1:
        noise = random.orthogonalise(noise)
    # Drawn in coordinates, a sample depends on C alone, not on which eigenvectors rounding chose.
    noise = g.covariance.to_axes(noise.reshape(-1, n, lanes)[:count])
    return jnp.concatenate([noise, -noise])[:size] if recipe.mirrored else noise


def evened(noise: jax.Array, evenness: jax.Array) -> jax.Array:
    """Take the lengths of `(count, n)` noise toward √n: all the way if the `()` evenness is 1."""
    shortfall = math.sqrt(noise.shape[1]) / (norm(noise, axis=1) + 1e-12)
    return noise * (shortfall**evenness)[:, None]


def shorten(noise: jax.Array, reach: float) -> jax.Array:
    """Cut `(count, n)` noise that was not drawn to at most `reach` in length."""
    noise = jnp.clip(jnp.nan_to_num(noise), -1e12, 1e12)
    return noise * jnp.minimum(1, reach / norm(noise, axis=1))[:, None]


def recombine(noise: jax.Array, weights: jax.Array) -> jax.Array:
    """The `(n,)` weighted mean of `(λ, n)` noise."""
    return weighted_total(noise, weights)


def update_mean(g: Gaussian, rates: Rates, step: jax.Array) -> Gaussian:
    """Move m by the weighted mean of the noise, `(n,)`."""
    return g.replace(mean=g.mean + rates.c_m * g.offsets(step[None])[0])


def update_paths(
    g: Gaussian, recipe: Recipe, rates: Rates, step: jax.Array, mu_w: Any, n: Any
) -> Gaussian:
    """Accumulate the step in p_σ, and in p_c unless h_σ holds it back."""

    def accumulate(path: jax.Array, rate: jax.Array, news: jax.Array) -> jax.Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mu_w) * news

    heading, c_sigma = step, rates.c_sigma
    if recipe.by_heading:
        heading = step * lax.rsqrt(mu_w * total(step * step) / n + jnp.finfo(step.dtype).tiny)
        # A path that began at zero would be short at first, and that rule would feel it.
        c_sigma = jnp.where(g.age > 0, c_sigma, 1)
    p_sigma = accumulate(g.paths[0], c_sigma, heading)
    news = _h_sigma(g, recipe, rates, p_sigma) * g.covariance.stretch(heading[None])[0]
    p_c = accumulate(g.paths[1], rates.c_c, news)
    return g.replace(paths=jnp.stack([p_sigma, p_c]))


def update_covariance(
    g: Gaussian, recipe: Recipe, rates: Rates, noise: jax.Array, weights: jax.Array, n: Any
) -> Gaussian:
    """The rank-one and rank-μ updates of C, for `(λ,)` weights on noise in `n` dimensions."""
    p_sigma, p_c = g.paths
    held_back = (1 - _h_sigma(g, recipe, rates, p_sigma)) * rates.c_c * (2 - rates.c_c)
    kept = 1 - rates.c_1 * (1 - held_back) - rates.c_mu * total(weights)
    # A negative weight counts its sample as of typical length, so that C stays positive.
    lengths = total(noise * noise, axis=1) + jnp.finfo(noise.dtype).eps
    weights = jnp.where(weights < 0, weights * n / lengths, weights)
    learned = g.covariance.learned(kept, p_c, rates.c_1, noise, rates.c_mu * weights)
    return g.replace(covariance=learned)


def negative_mass(rates: Rates, n: int, by_rank: np.ndarray) -> jax.Array:
    """What the negative weights add up to, in magnitude (Hansen, 2016)."""
    c_mu = jnp.maximum(rates.c_mu, 1e-20)
    no_decay = 1 + rates.c_1 / c_mu
    no_noisier = 1 + 2 * effective_count(-by_rank) / (effective_count(by_rank) + 2)
    stays_positive = 0.9 * (1 - rates.c_1 - c_mu) / (n * c_mu)
    return jnp.clip(jnp.minimum(no_decay, stays_positive), 0, no_noisier)


def update_step_size(g: Gaussian, rates: Rates, n: Any) -> Gaussian:
    """Grow σ when p_σ is longer than a random walk in `n` dimensions would make it."""
    excess = norm(g.paths[0]) / expected_norm(n) - 1
    return g.replace(sigma=g.sigma * jnp.exp(rates.c_sigma / rates.d_sigma * excess))


def decompose(g: Gaussian, clock: jax.Array, gap: int, exact: bool) -> Gaussian:
    """Bring C's eigenvectors up to date where `clock` is a multiple of `gap`."""
    covariance, paths = g.covariance.decomposed(g.paths, clock, gap, exact)
    return g.replace(covariance=covariance, paths=paths, age=g.age + 1)


def keep_in_range(g: Gaussian, least_variance: float) -> Gaussian:
    """The paper's floor on σ, and the limits that keep a finished run finite for ever."""
    low, high = _SCALE_RANGE[g.mean.dtype.name]
    tiny = float(jnp.finfo(g.mean.dtype).tiny)
    top = jnp.maximum(g.covariance.eigenvalues().max(axis=0), tiny)
    scale = jnp.where((top < low) | (top > high), top, 1)
    covariance = g.covariance.replace(matrix=g.covariance.matrix * (1 / scale))
    covariance = covariance.raised_to(top / scale / _GREATEST_CONDITION)
    least_variance = max(least_variance, _LEAST_VARIANCE[g.mean.dtype.name])
    floor = math.sqrt(least_variance) / jnp.sqrt(covariance.eigenvalues().min(axis=0))
    ceiling = GREATEST_DEVIATION / jnp.sqrt(top / scale)
    return g.replace(
        mean=jnp.clip(g.mean, -_GREATEST_MEAN, _GREATEST_MEAN),
        sigma=jnp.clip(g.sigma * jnp.sqrt(scale), floor, ceiling),
        covariance=covariance,
        paths=jnp.stack([g.paths[0], g.paths[1] / jnp.sqrt(scale)]),
    )


def mirror(g: Gaussian, mean: jax.Array, mirrored: jax.Array) -> Gaussian:
    """Move the first coordinates to an equivalent `mean`, turning those that are `mirrored`."""
    first = len(mean)
    scaling = jnp.where(mirrored, -g.scaling[:first], g.scaling[:first])
    return g.replace(
        mean=jnp.concatenate([mean, g.mean[first:]]),
        scaling=jnp.concatenate([scaling, g.scaling[first:]]),
    )


def limit_deviations(g: Gaussian, widest: jax.Array) -> Gaussian:
    """Keep each coordinate's spread within `(n,)` limits: wider than a box, it learns nothing."""
    return g.replace(scaling=g.scaling * jnp.minimum(1, widest / g.deviations()))


def confined(g: Gaussian, noise: jax.Array, active: jax.Array) -> jax.Array:
    """`(count, n)` noise, without its part in the coordinates that are not `(count, n)` active."""
    return g.covariance.to_axes(jnp.where(active, g.covariance.to_coordinates(noise), 0))


def keep_dormant(old: Gaussian, g: Gaussian, active: jax.Array, weights: jax.Array) -> Gaussian:
    """Let a coordinate's spread change only by the weight of the draws in which it is active."""
    share = recombine(active.astype(weights.dtype), weights)
    scaling = g.scaling * (old.deviations() / g.deviations()) ** (1 - share)
    return g.replace(mean=jnp.where(share > 0, g.mean, old.mean), scaling=scaling)


def expected_norm(n: Any) -> Any:
    """E‖N(0, I)‖, as the paper approximates it."""
    return n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))


def _h_sigma(g: Gaussian, recipe: Recipe, rates: Rates, p_sigma: jax.Array) -> jax.Array:
    n = len(p_sigma)
    warmed_up = jnp.sqrt(1 - (1 - rates.c_sigma) ** (2 * (g.age.astype(p_sigma.dtype) + 1)))
    longest = (1 if recipe.by_heading else warmed_up) * (1.4 + 2 / (n + 1)) * expected_norm(n)
    return (norm(p_sigma) < longest).astype(p_sigma.dtype)
