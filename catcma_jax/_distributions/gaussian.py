"""The Gaussian over real and integer coordinates: CMA-ES.

A sample is x = m + σ A y, where A is a diagonal scaling, the step y = C^½ z, and z is standard
normal. A generation keeps its z, so C^(-½) y is never computed. Both z and y are in the basis of
C's form: its eigenvectors for an `Eigenbasis`, and otherwise the coordinates.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._distributions.covariance import Diagonal, Eigenbasis
from catcma_jax._distributions.rates import Rates, Variant, effective_count
from catcma_jax._kernels import random
from catcma_jax._kernels.fusion import materialised
from catcma_jax._kernels.record import Array, Record
from catcma_jax._kernels.reductions import (
    greatest,
    least,
    norm,
    squared_norm,
    total,
    weighted_total,
)

Covariance = Eigenbasis | Diagonal  # `Factor` and `LowRank` extend the second

# Λ_min. The paper's 1e-30 would hold reals back in float64 once an integer has a tiny variance.
_LEAST_VARIANCE = {"float32": 1e-30, "float64": 1e-100}
# Limits on σ √(C's largest eigenvalue), on |m| and on C's condition number, against overflow.
GREATEST_DEVIATION = 1e15
_GREATEST_MEAN = 1e30
_GREATEST_CONDITION = 1e26
# (low, high) for C's largest eigenvalue. Outside them, C is normalised and σ takes its scale.
_SCALE_RANGE = {"float32": (1e-8, 1e4), "float64": (1e-60, 1e60)}
_ORTHOGONAL_GROUP = 16  # the most samples that are made orthogonal to each other


class Gaussian(Record):
    """N(m, σ² A C A), with its evolution paths.

    Attributes:
        mean: m, `(n,)`.
        sigma: σ, `()`.
        scaling: The diagonal of A, `(n,)`. It starts at 1, and is how one coordinate's spread is
            corrected without touching C: for the integers' margin, for bounds and for inactive
            variables. Reflecting the mean at a bound changes its sign.
        covariance: C.
        p_sigma: The evolution path for σ, `(n,)`, in the basis of C.
        p_c: The one for C. It sums steps y, or their z if the form of C `whitens_path`.
        age: t, `()`: updates since the start or the last restart.
    """

    mean: jax.Array
    sigma: jax.Array
    scaling: jax.Array
    covariance: Covariance
    p_sigma: jax.Array
    p_c: jax.Array
    age: jax.Array

    def deviations(self) -> jax.Array:
        """The standard deviation of each coordinate, `(n,)`."""
        return self.sigma * jnp.sqrt(self.covariance.variances()) * jnp.abs(self.scaling)

    def offsets(self, z: jax.Array) -> jax.Array:
        """x - m = σ A C^½ z for `(count, n)` samples z."""
        steps = self.covariance.to_coordinates(self.covariance.times_sqrt(z))
        return self.sigma * steps * self.scaling

    def whiten(self, offsets: jax.Array) -> jax.Array:
        """The z that gives `(count, n)` offsets x - m: the inverse of `offsets`."""
        steps = self.covariance.to_axes(offsets / self.scaling / self.sigma)
        return self.covariance.times_inverse_sqrt(steps)


def start(mean: jax.Array, sigma: jax.Array, form: type[Covariance]) -> Gaussian:
    """N(m, σ² I) for an `(n,)` mean and a `()` σ, with zero paths. `form` is the class of C."""
    return Gaussian(
        mean=mean,
        sigma=sigma,
        scaling=jnp.ones_like(mean),
        covariance=form.unit(mean),
        p_sigma=jnp.zeros_like(mean),
        p_c=jnp.zeros_like(mean),
        age=jnp.zeros_like(mean[0], jnp.int32),
    )


def sample_z(g: Gaussian, variant: Variant, key: jax.Array, stream: int, size: int) -> jax.Array:
    """Draw `(size, n)` samples z, in the basis of C.

    Each row is standard normal. The variant may make rows orthogonal within groups, and may make
    the second half of the rows the negatives of the first.
    """
    n, lanes = g.mean.shape
    count = -(-size // 2) if variant.mirrored else size
    group = min(count, n, _ORTHOGONAL_GROUP) if variant.orthogonal else 1
    if group > 1:  # the groups are made orthogonal side by side, as further lanes
        z = random.normal(key, stream, (group, n, -(-count // group)), g.mean.dtype)
        rows = materialised(random.orthogonal_normal(lax.collapse(z, 2)))
        z = rows.reshape(z.shape).swapaxes(1, 2)
    else:
        z = random.normal(key, stream, (count, n), g.mean.dtype)
    # Drawn in coordinates, a sample depends on C alone, not on which eigenvectors rounding chose.
    z = g.covariance.to_axes(z.reshape(-1, n, lanes)[:count])
    return jnp.concatenate([z, -z])[:size] if variant.mirrored else z


def equalise_lengths(z: jax.Array, strength: jax.Array) -> jax.Array:
    """Rescale `(count, n)` samples towards length √n: not at all at `()` strength 0, fully at 1."""
    ratio = math.sqrt(z.shape[1]) / (norm(z, axis=1) + 1e-12)
    return z * (ratio**strength)[:, None]


def clip_length(z: jax.Array, max_length: float) -> jax.Array:
    """Scale down those of `(count, n)` rows that are longer than `max_length`.

    It is for a z that was computed from a point and not sampled, so it may be huge or not finite.
    """
    z = jnp.clip(jnp.nan_to_num(z), -1e12, 1e12)
    return z * jnp.minimum(1, max_length / norm(z, axis=1))[:, None]


def recombine(z: jax.Array, weights: jax.Array) -> jax.Array:
    """The `(n,)` weighted sum of `(λ, n)` samples, with `(λ,)` weights."""
    return weighted_total(z, weights)


def update_mean(g: Gaussian, rates: Rates, step: jax.Array) -> Gaussian:
    """Move m by c_m σ A C^½ step, where the `(n,)` step is the weighted mean of z."""
    return g.replace(mean=g.mean + rates.c_m * g.offsets(step[None])[0])


def update_paths(
    g: Gaussian,
    variant: Variant,
    rates: Rates,
    step: jax.Array,
    mu_w: Array | float,
    n: jax.Array | int,
) -> Gaussian:
    """Accumulate the step in p_σ, and in p_c unless h_σ is 0.

    Args:
        g: The Gaussian, with C not yet updated.
        variant: With `normalised_steps`, the step is first scaled to length √(n / μ_w).
        rates: For c_σ and c_c.
        step: The weighted mean of z, `(n,)`.
        mu_w: `()`, the effective number of selected samples, from `path_count`.
        n: The number of active coordinates, which is a `()` average if the samples differ in it.
    """

    def accumulate(path: jax.Array, rate: jax.Array, increment: jax.Array) -> jax.Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mu_w) * increment

    path_step, c_sigma = step, rates.c_sigma
    if variant.normalised_steps:
        path_step = step * lax.rsqrt(mu_w * squared_norm(step) / n + jnp.finfo(step.dtype).tiny)
        # The first step replaces p_σ. Starting from zero, it would be short and so shrink σ.
        c_sigma = jnp.where(g.age > 0, c_sigma, 1)
    p_sigma = accumulate(g.p_sigma, c_sigma, path_step)
    if not g.covariance.whitens_path:
        path_step = g.covariance.times_sqrt(path_step[None])[0]
    p_c = accumulate(g.p_c, rates.c_c, _h_sigma(g, variant, rates, p_sigma) * path_step)
    return g.replace(p_sigma=p_sigma, p_c=p_c)


def update_covariance(
    g: Gaussian,
    variant: Variant,
    rates: Rates,
    z: jax.Array,
    weights: jax.Array,
    n: jax.Array | int,
) -> Gaussian:
    """The rank-one and rank-μ updates of C.

    Args:
        g: The Gaussian, with its paths already updated.
        variant: For h_σ.
        rates: For c_1, c_μ, c_c and c_σ.
        z: The samples, `(λ, n)`.
        weights: `(λ,)`. Negative ones are already scaled by `negative_mass`.
        n: The number of active coordinates: one for all samples, or `(λ,)`.
    """
    stall_correction = (1 - _h_sigma(g, variant, rates, g.p_sigma)) * rates.c_c * (2 - rates.c_c)
    kept = 1 - rates.c_1 * (1 - stall_correction) - rates.c_mu * total(weights)
    # A sample with a negative weight is rescaled to length √n, so that C stays positive definite.
    lengths = squared_norm(z, axis=1) + jnp.finfo(z.dtype).eps
    weights = jnp.where(weights < 0, weights * n / lengths, weights)
    updated = g.covariance.updated(kept, g.p_c, rates.c_1, z, rates.c_mu * weights)
    if not updated.whitens_path:
        return g.replace(covariance=updated)
    # C has grown along p_c by about this factor, so the same steps now have a shorter whitened sum.
    n = n if isinstance(n, int) else jnp.maximum(n.mean(axis=0), 1)
    growth = kept + n * rates.c_1 + rates.c_mu * total(weights * lengths) / n
    return g.replace(covariance=updated, p_c=g.p_c * lax.rsqrt(growth))


def negative_mass(rates: Rates, n: int, by_rank: np.ndarray) -> jax.Array:
    """The `()` magnitude that the negative weights sum to: the least of Hansen's (2016) limits.

    `n` is the dimension, and `by_rank` the `(λ,)` weights from `rank_weights`.
    """
    c_mu = jnp.maximum(rates.c_mu, 1e-20)
    no_decay_limit = 1 + rates.c_1 / c_mu
    mu_w_limit = 1 + 2 * effective_count(-by_rank) / (effective_count(by_rank) + 2)
    positive_definite_limit = 0.9 * (1 - rates.c_1 - c_mu) / (n * c_mu)
    return jnp.clip(jnp.minimum(no_decay_limit, positive_definite_limit), 0, mu_w_limit)


def update_step_size(g: Gaussian, rates: Rates, n: jax.Array | int) -> Gaussian:
    """Cumulative step-size adaptation: σ grows if ‖p_σ‖ > E‖N(0, I)‖ in `n` active dimensions."""
    excess = norm(g.p_sigma) / expected_norm(n) - 1
    return g.replace(sigma=g.sigma * jnp.exp(rates.c_sigma / rates.d_sigma * excess))


def decompose(g: Gaussian, clock: jax.Array, gap: int, exact: bool) -> Gaussian:
    """Add this generation to `age`. If C has an eigenbasis, also update that by `decomposed`."""
    if isinstance(g.covariance, Eigenbasis):
        paths = jnp.stack([g.p_sigma, g.p_c])
        covariance, (p_sigma, p_c) = g.covariance.decomposed(paths, clock, gap, exact)
        g = g.replace(covariance=covariance, p_sigma=p_sigma, p_c=p_c)
    return g.replace(age=g.age + 1)


def keep_in_range(g: Gaussian, least_variance: float) -> Gaussian:
    """Apply the paper's floor on σ, and limits that keep a run finite however long it continues.

    The floor keeps σ² times C's least eigenvalue at `least_variance` or above. The limits are on m,
    σ and C's condition number. If C's scale drifts too far, it is moved into σ.
    """
    low, high = _SCALE_RANGE[g.mean.dtype.name]
    tiny = float(jnp.finfo(g.mean.dtype).tiny)
    eigenvalues = g.covariance.eigenvalues()
    top = jnp.maximum(greatest(eigenvalues), tiny)
    scale = jnp.where((top < low) | (top > high), top, 1)
    lowest = top / scale / _GREATEST_CONDITION
    covariance = g.covariance.replace(matrix=g.covariance.matrix * (1 / scale))
    covariance = covariance.with_eigenvalue_floor(lowest)
    least_variance = max(least_variance, _LEAST_VARIANCE[g.mean.dtype.name])
    floor = math.sqrt(least_variance) / jnp.sqrt(jnp.maximum(least(eigenvalues) / scale, lowest))
    ceiling = GREATEST_DEVIATION / jnp.sqrt(top / scale)
    return g.replace(
        mean=jnp.clip(g.mean, -_GREATEST_MEAN, _GREATEST_MEAN),
        sigma=jnp.clip(g.sigma * jnp.sqrt(scale), floor, ceiling),
        covariance=covariance,
        p_c=g.p_c if covariance.whitens_path else g.p_c / jnp.sqrt(scale),
    )


def mirror(g: Gaussian, mean: jax.Array, mirrored: jax.Array) -> Gaussian:
    """Replace the mean of the reals by its reflection at the bounds, which gives the same values.

    Args:
        g: The Gaussian.
        mean: The new mean of the first coordinates, `(N_co,)`.
        mirrored: `(N_co,)`, which of them were reflected. A changes sign there, so that C and the
            paths stay valid.
    """
    first = len(mean)
    scaling = jnp.where(mirrored, -g.scaling[:first], g.scaling[:first])
    return g.replace(
        mean=jnp.concatenate([mean, g.mean[first:]]),
        scaling=jnp.concatenate([scaling, g.scaling[first:]]),
    )


def limit_deviations(g: Gaussian, widest: Array) -> Gaussian:
    """Shrink A until no coordinate's standard deviation exceeds the `(n,)` limits `widest`.

    Samples that are much wider than the bounds fold into uniform ones, and give no direction.
    """
    return g.replace(scaling=g.scaling * jnp.minimum(1, widest / g.deviations()))


def restrict_to_active(g: Gaussian, z: jax.Array, active: jax.Array) -> jax.Array:
    """`(count, n)` samples z, with zeros in the coordinates where `(count, n)` `active` is false.

    The mask applies in search coordinates; z and the result are in the basis of C.
    """
    return g.covariance.to_axes(jnp.where(active, g.covariance.to_coordinates(z), 0))


def preserve_inactive(
    old: Gaussian, g: Gaussian, active: jax.Array, weights: jax.Array
) -> Gaussian:
    """Undo an update in each coordinate as far as the selected samples were inactive there.

    The change in a coordinate's log standard deviation is scaled by the total weight of the samples
    in which it was active. If that is zero, its mean is restored too.

    Args:
        old: The Gaussian before the update.
        g: The Gaussian after it.
        active: `(λ, n)`, which coordinates were active in each sample.
        weights: `(λ,)`, not negative, and summing to 1.
    """
    share = recombine(active.astype(weights.dtype), weights)
    scaling = g.scaling * (old.deviations() / g.deviations()) ** (1 - share)
    return g.replace(mean=jnp.where(share > 0, g.mean, old.mean), scaling=scaling)


def expected_norm(n: jax.Array | int) -> jax.Array | float:
    """E‖N(0, I)‖ in `n` dimensions, as the paper approximates it."""
    return n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))


def _h_sigma(g: Gaussian, variant: Variant, rates: Rates, p_sigma: jax.Array) -> jax.Array:
    """h_σ, `()`: 0 while p_σ is unusually long, which stalls p_c as σ grows, and otherwise 1."""
    n = len(p_sigma)
    warmed_up = jnp.sqrt(1 - (1 - rates.c_sigma) ** (2 * (g.age.astype(p_sigma.dtype) + 1)))
    longest = (
        (1 if variant.normalised_steps else warmed_up) * (1.4 + 2 / (n + 1)) * expected_norm(n)
    )
    return (norm(p_sigma) < longest).astype(p_sigma.dtype)
