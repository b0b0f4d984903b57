"""The hyperparameters: the paper's Table 1, and the variants that change it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Array, Record

# The names that `margin` accepts. `margins` has the formula of each.
MARGINS = ("recommended", "large", "small")
_IDLE_GENERATIONS = 3  # without progress, after which `damped_rates` lowers c_1 and c_μ
_IDLE_SHARE = 0.35  # what it multiplies them by


@dataclasses.dataclass(frozen=True)
class Variant:
    """The flags and constants that define a variant of the algorithm. The defaults are the paper's.

    Attributes:
        name: What the caller passes as `variant`.
        enhanced: Use the rank-one update, step-size adaptation and the trust region. Without them
            the update is plain information-geometric optimisation (IGO).
        least_variance: Λ_min, the floor on the eigenvalues of σ² C. The dtype's own floor applies
            if it is higher.
        negative_weights: Give the worse half negative weights in the covariance update.
        mirrored: Draw Gaussian samples in pairs, z and -z.
        orthogonal: Draw Gaussian samples at right angles to each other.
        mutation_share: ξ, the share of a converged population in which the margins change at least
            one discrete variable.
        fast_step_size: Raise c_σ and lower d_σ. Mirrored, orthogonal samples allow that, since
            their weighted mean varies less.
        fast_covariance: Raise c_1 and c_μ for a full C in few dimensions, which those samples allow
            as well. `damped_rates` lowers them while the search makes no progress.
        normalised_steps: Accumulate only the direction of each step in the paths, so that changes
            in the steps' lengths cannot hide their correlation. p_σ can then average over √n
            generations in place of n.
        clip_injected: Clip the z of an injected point to a length that a sample could have (Hansen,
            2011). Otherwise only extreme lengths are clipped.
        factored: Update a factor of a full C by products alone. Otherwise C follows the paper's
            equation and is decomposed: in float64, to convergence in every generation.
    """

    name: str
    enhanced: bool = True
    least_variance: float = 1e-30
    negative_weights: bool = False
    mirrored: bool = False
    orthogonal: bool = False
    mutation_share: float = 0.27
    fast_step_size: bool = False
    fast_covariance: bool = False
    normalised_steps: bool = False
    clip_injected: bool = False
    factored: bool = False


VARIANTS = {
    "default": Variant(
        "default",
        least_variance=0,
        negative_weights=True,
        mirrored=True,
        orthogonal=True,
        mutation_share=0.2,
        fast_step_size=True,
        fast_covariance=True,
        clip_injected=True,
        factored=True,
    ),
    "paper": Variant("paper"),
    "igo": Variant("igo", enhanced=False, least_variance=0),
}


class Rates(Record):
    """Learning rates and margins, under the paper's names. Unused ones are `None`.

    Attributes:
        c_m: `()`, for the mean.
        c_sigma: `()`, for the step-size path.
        d_sigma: `()`, the step size's damping.
        c_c: `()`, for the covariance path.
        c_1: `()`, for the rank-one update.
        c_mu: `()`, for the rank-μ update.
        eta: `(N_ca,)`, for the probabilities when there is no trust region.
        margin: `(N_ca,)`, the least probability of a category.
        integer_margin: `()`, the least chance that an integer leaves its value.
        c_a: `()`, the annealer's trust in single scores, at most 1. It scales its learning rates.
    """

    c_m: jax.Array
    c_sigma: jax.Array
    d_sigma: jax.Array
    c_c: jax.Array
    c_1: jax.Array
    c_mu: jax.Array
    eta: jax.Array
    margin: jax.Array
    integer_margin: jax.Array
    c_a: jax.Array


def default_population_size(variables: int, share: float) -> int:
    """A share of the paper's λ for so many variables, but at least the 6 that the margin needs."""
    return max(6, round(share * (4 + int(3 * math.log(max(variables, 1))))))


def rank_weights(size: int) -> np.ndarray:
    """`(λ,)` weights by rank. The better half sums to 1, and the worse half to -1."""
    raw = np.log((size + 1) / 2 / np.arange(1, size + 1))
    return raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())


def linear_weights(size: int) -> np.ndarray:
    """`(λ,)` weights that fall linearly with rank, clipped at both ends to limit outliers.

    They sum to 0, and their absolute values to 1.
    """
    raw = np.linspace(1, -1, size).clip(-0.7, 0.7)
    return raw / np.abs(raw).sum()


def effective_count(weights: np.ndarray) -> float:
    """μ_w = 1 / Σ w² over the positive ones of `(λ,)` weights, which must sum to 1."""
    return float(1 / np.sum(weights[weights > 0] ** 2))


def path_count(variant: Variant, weights: Array) -> Array:
    """The `()` μ_w that normalises the evolution paths, for `(λ,)` weights.

    With it, √μ_w times the step has unit variance when selection is random. It differs from 1 / Σ
    w² because mirrored samples that are both selected cancel. Uncorrected, that would shrink σ on a
    noisy or rugged objective.
    """
    variance = (weights**2).sum(axis=0)
    if variant.mirrored:
        size = len(weights)
        variance -= (weights.sum(axis=0) ** 2 - variance) * (size - size % 2) / (size * (size - 1))
    return 1 / variance


def gaussian_rates(variant: Variant, n: int, size: int, diagonal: bool) -> dict[str, float]:
    """The Gaussian's fields of `Rates`, by name, for `n` dimensions and λ = `size`.

    `diagonal` says that C is diagonal or low-rank, and so can learn faster.
    """
    mu_w = effective_count(rank_weights(size))
    # A diagonal has fewer entries to learn (Ros and Hansen, 2008).
    diagonal_factor = (n + 2) / 3 if diagonal else 1
    c_sigma = (mu_w + 2) / (n + mu_w + 5)
    # One mirrored pair shows a single direction. Faster rates would narrow C by chance.
    if size == 2:
        variant = dataclasses.replace(variant, fast_step_size=False, fast_covariance=False)
    boost = min(1, 10 / n) if variant.fast_covariance and not diagonal else 0
    c_1 = diagonal_factor * (1 + 0.4 * boost) * 2 / ((n + 1.3) ** 2 + mu_w)
    c_mu = diagonal_factor * (1 + 0.85 * boost) * 2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w)
    c_sigma = min(1, 1.3 * c_sigma) if variant.fast_step_size else c_sigma
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_w - 1) / (n + 1)) - 1)
    d_sigma = 0.6 * d_sigma if variant.fast_step_size else d_sigma
    if variant.normalised_steps:
        c_sigma, d_sigma = max(c_sigma, min(0.3, 2 / n**0.5)), min(d_sigma, 4 / n**0.5)
    return {
        "c_m": 1.0,
        "c_sigma": c_sigma,
        "d_sigma": d_sigma,
        "c_c": (4 + mu_w / n) / (n + 4 + 2 * mu_w / n),
        "c_1": c_1 if variant.enhanced else 0.0,
        "c_mu": min(1 - c_1, c_mu),
    }


def damped_rates(rates: Rates, idle: jax.Array) -> Rates:
    """Lower c_1 and c_μ once `idle`, the `()` count of generations without progress, is high.

    The ranks may then be random, and from those C would learn a shape that narrows by chance.
    """
    if rates.c_mu is None:
        return rates
    share = jnp.where(idle >= _IDLE_GENERATIONS, _IDLE_SHARE, 1).astype(rates.c_mu.dtype)
    return rates.replace(c_1=share * rates.c_1, c_mu=share * rates.c_mu)


def margins(
    variant: Variant, margin: str | float, size: int, integers: int, categories: np.ndarray
) -> dict[str, np.ndarray | float]:
    """The margins' fields of `Rates`, by name, for those kinds of variable that the space has.

    Args:
        variant: For ξ.
        margin: One of `MARGINS`, or the probability itself.
        size: λ.
        integers: N_in, the number of integer variables.
        categories: K of each categorical variable, `(N_ca,)`.

    Raises:
        ValueError: If the margins leave no probability to adapt.
    """
    discrete = integers + len(categories)
    if not discrete:
        return {}
    if isinstance(margin, str):
        leaving = {
            "recommended": 1 - (1 - variant.mutation_share) ** (1 / discrete),
            "large": 1 / discrete,
            "small": 1 / (size * discrete),
        }[margin]
        least = leaving / (categories - 1)
    else:
        leaving, least = margin, np.full(len(categories), margin)
    if np.any(least * categories >= 1) or (integers and leaving >= 0.5):
        raise ValueError(
            f"margin={margin!r} leaves nothing to learn in this space: it must stay below 1/K for"
            " a variable with K categories, and below 1/2 for an integer. Use a smaller margin."
        )
    result: dict[str, np.ndarray | float] = {"margin": least} if len(categories) else {}
    return result | ({"integer_margin": leaving} if integers else {})
