"""Picking a generation: the candidates with the lowest confidence bounds that are still untold.

The model fills as many rows as its recent predictions have earned. The first of those it picks from
all the candidates, and the others each from a few plain samples, which keeps some of the margins'
exploration. It gives rows up to plain samples only while its predictions are anticorrelated.
"""

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._kernels.loops import scan
from catcma_jax._kernels.rows import joined, rows_at
from catcma_jax._space.point import Point
from catcma_jax._surrogate import candidates
from catcma_jax._surrogate.candidates import Candidates, Mutations
from catcma_jax._surrogate.gaussian_process import GaussianProcess, dot
from catcma_jax._surrogate.training_set import TrainingSet, fingerprints

# The bound lies this many more standard deviations below the mean for each row, up to the limit.
_OPTIMISM_STEP, _MOST_OPTIMISM = 0.7, 2.0
_UNRESTRICTED_SHARE = 0.7  # of the model's rows, which may take any candidate
# The rank correlations at which the model fills no row, and every row.
_NO_TRUST, _FULL_TRUST = -0.5, -0.1

_ILLEGAL = 100  # what a violation of 1 adds to a bound, which is in standard deviations

_Picked = tuple[jax.Array, jax.Array, jax.Array]


def pick(
    config: Config,
    training_set: TrainingSet,
    hyperparameters: jax.Array,
    rank_correlation: jax.Array,
    samples: Candidates,
    mutations: Mutations,
) -> Point:
    """`(λ, ...)` points, unlike each other and those told as far as the candidates allow.

    The candidates are the `samples`, and all that a search by these `mutations` makes of them and
    of the best point told. The other arguments are the fields of a `ScoreSurrogate`.
    """
    process = GaussianProcess.of(hyperparameters, training_set.data(config, training_set.scores))
    size = config.population_size

    def score(points: Point) -> jax.Array:
        posterior = process.posterior(training_set.inputs_of(config, points))
        bound = _lower_bound(posterior.mean, posterior.variance, row=1)
        if (violations := candidates.violations(config, points)) is None:
            return bound
        return jnp.where(violations > 0, _ILLEGAL * violations + bound, bound)

    first = joined(samples, candidates.best_told(config, training_set, mutations.centre))
    made = candidates.search(config, first, mutations, score)[0]
    pool = joined(samples.points(config, mutations.fixed), made)
    inputs = training_set.inputs_of(config, pool)
    hashes = fingerprints(pool)
    posterior = process.posterior(inputs)
    index = jnp.arange(len(hashes))
    violations = candidates.violations(config, pool)
    trust = jnp.clip((rank_correlation - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST), 0, 1)
    model_rows = jnp.where(training_set.count > 0, trust * size, 0)

    def fill_row(picked: _Picked, row: jax.Array) -> tuple[_Picked, jax.Array]:
        """`picked` is each candidate's variance, whether it is taken, and a Cholesky factor."""
        variance, is_taken, factor = picked
        bound = _lower_bound(posterior.mean, variance, row)
        merit = jnp.where(row < jnp.round(model_rows), bound, index)
        is_own_sample = (index < len(samples.x)) & (index % size == row)
        is_allowed = (row < jnp.round(_UNRESTRICTED_SHARE * model_rows)) | is_own_sample
        tier = 2 * is_taken + ~is_allowed
        if violations is not None:  # an illegal point is still repaired, and beats a repeat
            tier += 2 * is_taken + 2 * (violations > 0)
        chosen = jnp.argmin(jnp.where(tier == tier.min(), merit, jnp.inf))
        # It will be evaluated, so its neighbours are less uncertain for the rows that are left.
        own = jax.tree.map(lambda x: x[chosen][None], inputs)
        column = process.kernel.covariance(inputs, own)[:, 0]
        explained = posterior.explained
        column -= dot(explained, explained[chosen]) + dot(factor[:, chosen], factor)
        column *= lax.rsqrt(
            jnp.maximum(variance[chosen], 0) + process.kernel.shared["noise"] + 1e-6
        )
        is_taken |= hashes == hashes[chosen]
        return (variance - column**2, is_taken, factor.at[row].set(column)), chosen

    no_factor = jnp.zeros_like(posterior.mean, shape=(size, len(index)))
    start = posterior.variance, training_set.has_seen(hashes), no_factor
    _, chosen = scan(fill_row, start, jnp.arange(size))
    return rows_at(pool, chosen)


def _lower_bound(mean: jax.Array, variance: jax.Array, row: jax.Array | int) -> jax.Array:
    """The lower confidence bound for a row. Row 0 takes the mean, and later ones explore more."""
    optimism = jnp.minimum(_OPTIMISM_STEP * jnp.asarray(row, mean.dtype), _MOST_OPTIMISM)
    return jnp.nan_to_num(mean - optimism * jnp.sqrt(jnp.maximum(variance, 0)))
