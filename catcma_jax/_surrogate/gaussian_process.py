"""A small Gaussian process over numbers and categories, for one run and without lanes.

The kernel mixes a Matérn term, for whatever is local, with the terms of a quadratic, which can
extrapolate. Their shares, each variable's relevance, the noise, and how strongly large values
are compressed all follow the likelihood. Adding to the values or scaling them changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import solve_triangular

from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.lanes import never_batched_on_the_cpu
from catcma_jax._kernels.loops import repeat_in_blocks
from catcma_jax._kernels.record import Record, static

_FITTING = optax.adam(0.2, b1=0.5, b2=0.9)
_Fitting = tuple[jax.Array, jax.Array, optax.OptState]  # steps done, hyperparameters, Adam's state
# The mean and deviation of the prior on the logarithm of each hyperparameter: the noise variance;
# where `_warp` turns from linear to logarithmic; the weights of the Matérn, linear, square and
# cross-product terms; and the Matérn term's inverse squared length scale.
_PRIORS = {
    "noise": (-5, 3),
    "warp_scale": (-1, 2.5),
    "local": (-0.5, 2.5),
    "linear": (-1, 2),
    "squares": (-1, 2),
    "products": (-1.5, 2),
    "inverse_length": (0.5, 0.7),
}
_RELEVANCE_DEVIATION = 1.6
# An accelerator fuses a sum of this many terms into its reader, and never stores the products.
_MOST_FUSED_TERMS = 16


class Inputs(NamedTuple):
    """Points as the process sees them.

    Attributes:
        coordinates: `(count, n)`. There may be none.
        categories: `(count, N_ca)`. There may be none.
        features: For each description of each arrangement, the features that the points have.
    """

    coordinates: jax.Array
    categories: jax.Array
    features: tuple["FeatureSets", ...] = ()


class FeatureSets(Record):
    """`(count, size)` numbers below `possible`, which are distinct in each row."""

    present: jax.Array
    possible: int = static()

    def shares_with(self, other: "FeatureSets", dtype: np.dtype) -> jax.Array:
        """`(count, other count)`, the share of its features that each row has in common."""
        count = len(other.present)
        has = jnp.zeros_like(other.present, dtype, shape=(self.possible, count))
        has = has.at[other.present, np.arange(count)[:, None]].set(1)
        return has[self.present].mean(axis=1)


class Data(NamedTuple):
    """Training points, with all that can be worked out before the hyperparameters are known.

    Attributes:
        inputs: `(count, ...)`.
        is_used: `(count,)`, which rows count.
        excess: `(count,)`, how far each value lies above the lowest, in units of their median.
        centre: `(n,)`, the mean of the coordinates.
        spread: `(n,)`, their standard deviation.
    """

    inputs: Inputs
    is_used: jax.Array
    excess: jax.Array
    centre: jax.Array
    spread: jax.Array

    @classmethod
    def of(cls, inputs: Inputs, values: jax.Array, is_used: jax.Array) -> "Data":
        """From `(count,)` values, in which the largest float stands for a failure."""
        finite = is_used & (values < jnp.finfo(values.dtype).max)
        low = jnp.min(jnp.where(finite, values, jnp.inf))
        excess = jnp.where(finite, values / 2 - low / 2, 0)
        above = jnp.sort(jnp.where(excess > 0, excess, jnp.inf))
        excess = jnp.minimum(excess / above[(excess > 0).sum() // 2], 1e6)
        # A failed evaluation counts as the worst one seen, so that the search keeps away from it.
        excess = jnp.where(is_used & ~finite, jnp.maximum(excess.max(), 1), excess)
        return cls(inputs, is_used, excess, *_moments(inputs.coordinates, is_used[:, None]))


class Posterior(NamedTuple):
    """The posterior at some inputs, on the scale of the warped values.

    Attributes:
        mean: `(count,)`.
        variance: `(count,)`.
        explained: `(count, data)`, whose products the data take off the prior covariance.
    """

    mean: jax.Array
    variance: jax.Array
    explained: jax.Array


def prior(variables: int) -> tuple[np.ndarray, np.ndarray]:
    """The means and deviations of the log hyperparameters: `_PRIORS`, then each relevance."""
    means, deviations = np.array([*_PRIORS.values(), *[(0, _RELEVANCE_DEVIATION)] * variables]).T
    return means, deviations


class GaussianProcess:
    """The process with some hyperparameters, conditioned on data.

    Attributes:
        targets: The data's values, warped and standardised, `(count,)`.
        log_jacobian: The logarithm of that warp's Jacobian.
        gram: The targets' covariance, `(count, count)`, with unit rows for data that is not used.
        factor: Its Cholesky factor, and `inverse_factor` the inverse of that.
        weights: The inverse of `gram`, times the targets.
    """

    def __init__(self, hyperparameters: jax.Array, data: Data) -> None:
        self._shared = dict(zip(_PRIORS, jnp.exp(hyperparameters[: len(_PRIORS)]), strict=True))
        relevance = jnp.exp(hyperparameters[len(_PRIORS) :]) / (len(hyperparameters) - len(_PRIORS))
        self._coordinate_weights, self._category_weights = jnp.split(
            relevance, [data.inputs.coordinates.shape[1]]
        )
        self._data = data
        self.targets, self.log_jacobian = _warp(data, self._shared["warp_scale"])
        gram = self.covariance(data.inputs, data.inputs)
        # Rounding errors grow with the entries, and would make the matrix indefinite.
        jitter = (1e-7 + 200 * jnp.finfo(gram.dtype).eps) * self._variance(data.inputs)
        eye = jnp.eye(len(gram), dtype=gram.dtype)
        gram += eye * (self.noise + jitter)
        self.gram = jnp.where(data.is_used & data.is_used[:, None], gram, eye)
        self.factor, self.inverse_factor = _factors(lax.stop_gradient(self.gram))
        self.weights = dot(
            dot(self.inverse_factor, lax.stop_gradient(self.targets)), self.inverse_factor
        )

    def covariance(self, a: Inputs, b: Inputs) -> jax.Array:
        """The prior covariance, `(len(a), len(b))`."""
        x, y = self._scaled(a), self._scaled(b)
        matches = jnp.zeros((len(x), len(y)), x.dtype)
        of_categories = a.categories.shape[1]
        for column, weight in enumerate(self._category_weights[:of_categories]):
            matches += jnp.where(
                a.categories[:, column, None] == b.categories[:, column], weight, 0
            )
        for number, (own, other) in enumerate(zip(a.features, b.features, strict=True)):
            weight = self._category_weights[of_categories + number]
            matches += weight * own.shares_with(other, x.dtype)
        inner = _inner_products(x, y) + matches
        squared = self._squared_norm(x)[:, None] + self._squared_norm(y) - 2 * inner
        return self._kernel(squared, inner, _inner_products(x * x, y * y))

    def posterior(self, inputs: Inputs) -> Posterior:
        """The posterior at some inputs."""
        cross = jnp.where(self._data.is_used, self.covariance(inputs, self._data.inputs), 0)
        explained = dot(cross, self.inverse_factor.T)
        variance = self._variance(inputs) - jnp.sum(explained**2, axis=1)
        return Posterior(dot(cross, self.weights), variance, explained)

    @property
    def noise(self) -> jax.Array:
        """The variance of an observation."""
        return self._shared["noise"]

    def _variance(self, inputs: Inputs) -> jax.Array:
        """The prior variance at each input, `(count,)`."""
        x = self._scaled(inputs)
        return self._kernel(
            jnp.zeros_like(x, shape=len(x)), self._squared_norm(x), jnp.sum(x**4, axis=1)
        )

    def _kernel(self, squared: jax.Array, inner: jax.Array, squares: jax.Array) -> jax.Array:
        """The kernel, from squared distances, inner products, and inner products of squares."""
        weight = self._shared
        r = jnp.sqrt(jnp.maximum(5 * weight["inverse_length"] * squared, 1e-12))
        local = weight["local"] * (1 + r + r * r / 3) * jnp.exp(-r)
        squares = weight["squares"] * len(self._coordinate_weights) * squares
        return 1 + local + weight["linear"] * inner + weight["products"] * inner**2 + squares

    def _scaled(self, inputs: Inputs) -> jax.Array:
        """`(count, n)` coordinates, standardised by the data's and weighted by their relevance."""
        standard = jnp.clip((inputs.coordinates - self._data.centre) / self._data.spread, -30, 30)
        return standard * jnp.sqrt(self._coordinate_weights)

    def _squared_norm(self, x: jax.Array) -> jax.Array:
        """Each input's inner product with itself, from its `_scaled` coordinates."""
        return jnp.sum(x * x, axis=1) + self._category_weights.sum()


def fit(hyperparameters: jax.Array, data: Data, steps: jax.Array) -> jax.Array:
    """The hyperparameters after `steps` Adam steps up their posterior. `steps` is even."""
    means, deviations = (
        x.astype(hyperparameters.dtype) for x in prior(len(hyperparameters) - len(_PRIORS))
    )

    def stand_in_loss(hyperparameters: jax.Array) -> jax.Array:
        """It has the gradient of the negative log posterior, without that of a factorisation."""
        p = GaussianProcess(hyperparameters, data)
        inverse = _inverse(p.factor, p.inverse_factor)
        sensitivity = inverse - p.weights[:, None] * p.weights
        misfit = jnp.sum(sensitivity * p.gram) / 2 + dot(p.weights, p.targets) - p.log_jacobian
        return misfit + jnp.sum(((hyperparameters - means) / deviations) ** 2) / 2

    def step(loop: _Fitting) -> _Fitting:
        done, hyperparameters, moments = loop
        gradient = jax.grad(stand_in_loss)(hyperparameters)
        gradient = jnp.where(jnp.isfinite(gradient).all(), gradient, hyperparameters - means)
        change, moments = _FITTING.update(gradient, moments)
        change *= 2 * (1 - done.astype(hyperparameters.dtype) / steps.astype(hyperparameters.dtype))
        hyperparameters = jnp.clip(
            hyperparameters + change, means - 4 * deviations, means + 4 * deviations
        )
        return done + 1, hyperparameters, moments

    start = vary_with(
        (jnp.zeros_like(steps), hyperparameters, _FITTING.init(hyperparameters)), data
    )
    return repeat_in_blocks(lambda loop: loop[0] < steps, step, start, 2)[1]


@never_batched_on_the_cpu
def _factors(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Cholesky factor of a matrix, and the inverse of that factor."""
    # LAPACK wants columns first, which the transpose of a symmetric matrix is for free.
    factor = lax.linalg.cholesky(gram.T, symmetrize_input=False)
    return factor, solve_triangular(factor, jnp.eye(len(gram), dtype=gram.dtype), lower=True)


@never_batched_on_the_cpu
def _inverse(factor: jax.Array, inverse_factor: jax.Array) -> jax.Array:
    """The inverse of the matrix that has these `_factors`."""
    return solve_triangular(factor, inverse_factor, trans="T", lower=True).T


def _warp(data: Data, warp_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Compress large values, so that a few of them do not dominate the fit.

    Returns `(count,)` log(1 + excess / warp_scale), standardised; and the logarithm of that map's
    Jacobian.
    """
    excess, is_used = data.excess, data.is_used
    warped = jnp.log1p(excess / warp_scale)
    centre, spread = _moments(warped, is_used)
    log_jacobian = -jnp.sum(jnp.where(is_used, jnp.log((excess + warp_scale) * spread), 0))
    return jnp.where(is_used, (warped - centre) / spread, 0), log_jacobian


def _moments(x: jax.Array, is_used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and deviation of the used rows. The deviation is 1 if only rounding varies."""
    count = jnp.maximum(is_used.sum(), 1).astype(x.dtype)
    centre = jnp.where(is_used, x, 0).sum(axis=0) / count
    variance = jnp.where(is_used, (x - centre) ** 2, 0).sum(axis=0) / count
    floor = (16 * jnp.finfo(x.dtype).eps * centre) ** 2
    return centre, jnp.sqrt(jnp.where(variance > floor, variance, 1))


def _inner_products(x: jax.Array, y: jax.Array) -> jax.Array:
    """Those of `(i, n)` rows with `(j, n)` rows, `(i, j)`."""
    if x.shape[1] > _MOST_FUSED_TERMS:
        return dot(x, y.T)
    return lax.platform_dependent(
        x, y, cpu=lambda x, y: dot(x, y.T), default=lambda x, y: (x[:, None] * y).sum(axis=2)
    )


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Matrix product at full precision."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
