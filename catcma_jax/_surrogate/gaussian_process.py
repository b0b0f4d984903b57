"""A small Gaussian process over numbers and categories, for one run and without lanes.

The kernel mixes a Matérn term, for whatever is local, with the terms of a quadratic, which can
extrapolate. Their shares, each variable's relevance, the noise, and how strongly large values
are compressed all follow the likelihood. Adding to the values or scaling them changes nothing.
"""

from typing import NamedTuple, Self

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
# Each fit goes on from the last. It takes many Adam steps up to this many points, and then few.
_FEW_POINTS = 40
_EARLY_STEPS = 12
_LATE_STEPS = 2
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
_MOST_EXCESS = 1e6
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
        lowest: `()`, half of the lowest value. Values are halved, so that no difference overflows.
        unit: `()`, the median distance of the other halves from that.
        excess: `(count,)`, each half's distance from it, in that unit.
        centre: `(n,)`, the mean of the coordinates.
        spread: `(n,)`, their standard deviation.
    """

    inputs: Inputs
    is_used: jax.Array
    lowest: jax.Array
    unit: jax.Array
    excess: jax.Array
    centre: jax.Array
    spread: jax.Array

    @classmethod
    def of(cls, inputs: Inputs, values: jax.Array, is_used: jax.Array) -> "Data":
        """From `(count,)` values, in which the largest float stands for a failure."""
        finite = is_used & (values < jnp.finfo(values.dtype).max)
        lowest = jnp.min(jnp.where(finite, values, jnp.inf)) / 2
        excess = jnp.where(finite, values / 2 - lowest, 0)
        unit = jnp.sort(jnp.where(excess > 0, excess, jnp.inf))[(excess > 0).sum() // 2]
        excess = jnp.minimum(excess / unit, _MOST_EXCESS)
        # A failed evaluation counts as the worst one seen, so that the search keeps away from it.
        excess = jnp.where(is_used & ~finite, jnp.maximum(excess.max(), 1), excess)
        moments = _moments(inputs.coordinates, is_used[:, None])
        return cls(inputs, is_used, lowest, unit, excess, *moments)

    def with_spare_rows(self, count: int) -> "Data":
        """The same data, followed by so many rows that are not used."""

        def padded(rows: jax.Array) -> jax.Array:
            return jnp.pad(rows, [(0, count)] + [(0, 0)] * (rows.ndim - 1))

        inputs, is_used, excess = jax.tree.map(padded, (self.inputs, self.is_used, self.excess))
        return self._replace(inputs=inputs, is_used=is_used, excess=excess)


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


class Kernel(NamedTuple):
    """The prior covariance with some hyperparameters, in the units of some data.

    Attributes:
        shared: Each `()` hyperparameter that `_PRIORS` names.
        coordinate_weights: `(n,)`, the relevance of each coordinate.
        category_weights: The relevance of each categorical variable, and then of each feature set.
        centre: `(n,)`, the mean of the data's coordinates.
        spread: `(n,)`, their standard deviation.
    """

    shared: dict[str, jax.Array]
    coordinate_weights: jax.Array
    category_weights: jax.Array
    centre: jax.Array
    spread: jax.Array

    @classmethod
    def of(cls, hyperparameters: jax.Array, data: Data) -> Self:
        """From `(H,)` logarithms, in the order of `prior`."""
        shared = dict(zip(_PRIORS, jnp.exp(hyperparameters[: len(_PRIORS)]), strict=True))
        relevance = jnp.exp(hyperparameters[len(_PRIORS) :]) / (len(hyperparameters) - len(_PRIORS))
        of_coordinates, of_categories = jnp.split(relevance, [len(data.centre)])
        return cls(shared, of_coordinates, of_categories, data.centre, data.spread)

    def covariance(self, a: Inputs, b: Inputs) -> jax.Array:
        """The prior covariance, `(len(a), len(b))`."""
        x, y = self._scaled(a), self._scaled(b)
        matches = jnp.zeros((len(x), len(y)), x.dtype)
        of_categories = a.categories.shape[1]
        for column, weight in enumerate(self.category_weights[:of_categories]):
            matches += jnp.where(
                a.categories[:, column, None] == b.categories[:, column], weight, 0
            )
        for number, (own, other) in enumerate(zip(a.features, b.features, strict=True)):
            weight = self.category_weights[of_categories + number]
            matches += weight * own.shares_with(other, x.dtype)
        inner = _inner_products(x, y) + matches
        squared = self._squared_norm(x)[:, None] + self._squared_norm(y) - 2 * inner
        return self._of_products(squared, inner, _inner_products(x * x, y * y))

    def noise_at(self, inputs: Inputs) -> jax.Array:
        """`(count,)`, the variance of an observation of each input."""
        # Rounding errors grow with the entries, and would make the matrix indefinite.
        jitter = (1e-7 + 200 * jnp.finfo(self.centre.dtype).eps) * self.variance(inputs)
        return self.shared["noise"] + jitter

    def variance(self, inputs: Inputs) -> jax.Array:
        """The prior variance at each input, `(count,)`."""
        x = self._scaled(inputs)
        return self._of_products(
            jnp.zeros_like(x, shape=len(x)), self._squared_norm(x), jnp.sum(x**4, axis=1)
        )

    def _of_products(self, squared: jax.Array, inner: jax.Array, squares: jax.Array) -> jax.Array:
        """The kernel, from squared distances, inner products, and inner products of squares."""
        weight = self.shared
        r = jnp.sqrt(jnp.maximum(5 * weight["inverse_length"] * squared, 1e-12))
        local = weight["local"] * (1 + r + r * r / 3) * jnp.exp(-r)
        squares = weight["squares"] * len(self.coordinate_weights) * squares
        return 1 + local + weight["linear"] * inner + weight["products"] * inner**2 + squares

    def _scaled(self, inputs: Inputs) -> jax.Array:
        """`(count, n)` coordinates, standardised by the data's and weighted by their relevance."""
        standard = jnp.clip((inputs.coordinates - self.centre) / self.spread, -30, 30)
        return standard * jnp.sqrt(self.coordinate_weights)

    def _squared_norm(self, x: jax.Array) -> jax.Array:
        """Each input's inner product with itself, from its `_scaled` coordinates."""
        return jnp.sum(x * x, axis=1) + self.category_weights.sum()


class GaussianProcess(NamedTuple):
    """A process that is conditioned on data.

    Attributes:
        kernel: Its prior covariance.
        data: What it is conditioned on.
        inverse_factor: `(count, count)`, the inverse Cholesky factor of the data's `_gram` matrix.
        weights: `(count,)`, the inverse of that matrix, times the warped values.
    """

    kernel: Kernel
    data: Data
    inverse_factor: jax.Array
    weights: jax.Array

    @classmethod
    def of(cls, hyperparameters: jax.Array, data: Data) -> Self:
        """From `(H,)` logarithms, in the order of `prior`."""
        kernel = Kernel.of(hyperparameters, data)
        targets = _warp(data, kernel.shared["warp_scale"])[0]
        _, inverse_factor, weights = _solved(_gram(kernel, data), targets)
        return cls(kernel, data, inverse_factor, weights)

    def posterior(self, inputs: Inputs) -> Posterior:
        """The posterior at some inputs."""
        cross = jnp.where(self.data.is_used, self.kernel.covariance(inputs, self.data.inputs), 0)
        explained = dot(cross, self.inverse_factor.T)
        variance = self.kernel.variance(inputs) - jnp.sum(explained**2, axis=1)
        return Posterior(dot(cross, self.weights), variance, explained)

    def warped(self, values: jax.Array) -> jax.Array:
        """Any values on the scale of the posterior, which is linear below the data's lowest."""
        data = self.data
        scale = self.kernel.shared["warp_scale"]
        excess = jnp.nan_to_num((values / 2 - data.lowest) / data.unit)
        excess = jnp.clip(excess, -_MOST_EXCESS, _MOST_EXCESS) / scale
        centre, spread = _moments(jnp.log1p(data.excess / scale), data.is_used)
        return (jnp.log1p(excess.clip(0)) + excess.clip(max=0) - centre) / spread

    def expecting(self, row: jax.Array, inputs: Inputs) -> Self:
        """The process once one `(1, ...)` input has been observed at its predicted value.

        Only the variances change. The input takes the data's spare `row`, after any that are used.
        """
        _, variance, explained = self.posterior(inputs)
        inverse = self.inverse_factor
        diagonal = jnp.sqrt(jnp.maximum(variance, 0) + self.kernel.noise_at(inputs))
        inverse = inverse.at[row].set((inverse[row] - dot(explained[0], inverse)) / diagonal)
        data = self.data._replace(
            inputs=jax.tree.map(lambda old, new: old.at[row].set(new[0]), self.data.inputs, inputs),
            is_used=self.data.is_used.at[row].set(True),
        )
        return self._replace(data=data, inverse_factor=inverse)


def fit(hyperparameters: jax.Array, data: Data, count: jax.Array) -> jax.Array:
    """The hyperparameters after some Adam steps up their posterior, given `()` `count` points."""
    steps = jnp.where(count <= _FEW_POINTS, np.int32(_EARLY_STEPS), np.int32(_LATE_STEPS))
    means, deviations = (
        x.astype(hyperparameters.dtype) for x in prior(len(hyperparameters) - len(_PRIORS))
    )

    def stand_in_loss(hyperparameters: jax.Array) -> jax.Array:
        """It has the gradient of the negative log posterior, without that of a factorisation."""
        kernel = Kernel.of(hyperparameters, data)
        gram = _gram(kernel, data)
        targets, log_jacobian = _warp(data, kernel.shared["warp_scale"])
        factor, inverse_factor, weights = _solved(*lax.stop_gradient((gram, targets)))
        sensitivity = _inverse(factor, inverse_factor) - weights[:, None] * weights
        misfit = jnp.sum(sensitivity * gram) / 2 + dot(weights, targets) - log_jacobian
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


def _gram(kernel: Kernel, data: Data) -> jax.Array:
    """`(count, count)`, the covariance of the observations, with unit rows for unused data."""
    gram = kernel.covariance(data.inputs, data.inputs)
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    gram += eye * kernel.noise_at(data.inputs)
    return jnp.where(data.is_used & data.is_used[:, None], gram, eye)


def _solved(gram: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A matrix's `_factors`, and its inverse times the `(count,)` targets."""
    factor, inverse_factor = _factors(gram)
    return factor, inverse_factor, dot(dot(inverse_factor, targets), inverse_factor)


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
