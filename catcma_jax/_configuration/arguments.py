"""Checking the arguments of `CatCMA` and `ParetoCatCMA`, and filling in their defaults."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from catcma_jax import _checks
from catcma_jax._configuration import components
from catcma_jax._configuration.default_surrogate import Budget, takes_surrogate
from catcma_jax._core.config import COVARIANCES, Config
from catcma_jax._distributions import rates
from catcma_jax._kernels.ragged import Ragged
from catcma_jax._pareto import config as pareto
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._space.kinds.arrangements import Arrangements
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.space import Space
from catcma_jax._surrogate import proposer

MOST_FULL_DIMENSIONS = 10_000
MOST_POPULATION = 1_000_000
MOST_CONSTRAINTS = 1_000
_POPULATIONS_IN_A_FRONT = 4  # those of two member runs, and as many offspring

# Equal tables are then one object, which `jit` compares at once.
_table_of = functools.lru_cache(maxsize=32)(Ragged)


def configure(
    variables: object,
    budget: Budget | None,
    /,
    *,
    variant: str = "default",
    population_size: int | None = None,
    margin: str | float = "recommended",
    covariance: str = "full",
    surrogate: bool | None = None,
    noisy: bool = False,
    gradient: bool = False,
    constraints: int = 0,
    dtype: jax.typing.DTypeLike | None = None,
) -> tuple[Space, Config]:
    """The checked space and the configuration, for a user's pytree and the arguments of `CatCMA`.

    If `surrogate` is `None`, it depends on the `budget`, as `takes_surrogate` says.
    """
    _checks.one_of("variant", variant, rates.VARIANTS)
    _checks.one_of("covariance", covariance, COVARIANCES)
    if isinstance(margin, str):
        _checks.one_of("margin", margin, rates.MARGINS)
    elif not 0 <= (margin := _checks.real_number("margin", margin)) < 1:
        raise ValueError(f"margin must be a name or a probability, not {margin}.")
    size, noisy = population_size, _checks.flag("noisy", noisy)
    gradient = _checks.flag("gradient", gradient)
    if gradient and noisy:
        raise ValueError(
            "gradient=True cannot go with noise, which with_key=True also declares: a descent"
            " compares single values. Use one fixed key or batch inside the objective."
        )
    if size is not None:
        size = _checks.whole_number("population_size", size, 2 + noisy, MOST_POPULATION)
    space, flags = Space(variables, _float_type(dtype)), rates.VARIANTS[variant]
    if covariance == "low-rank":
        flags = dataclasses.replace(flags, orthogonal=False, normalised_steps=True)
    count = sum(space.sizes.values())
    if surrogate is None:
        is_usual = variant == "default" and not gradient
        surrogate = is_usual and takes_surrogate(budget, count, size, noisy)
    surrogate = _checks.flag("surrogate", surrogate) and count > 0  # constants need no model
    _check_size(space, covariance, surrogate)
    table = _table_of(tuple(space.heights().tolist()))
    arranged = tuple(space.free("arrangements"))
    config = Config(
        coordinates=Coordinates.of(space),
        probabilities=table.lay_out(space.probabilities(), space.dtype) if table.heights else None,
        rates=None,  # type: ignore[arg-type]
        region=None,
        table=table,
        arrangements=Arrangements(arranged) if arranged else None,
        conditions=space.conditions,
        dtype=space.dtype,
        variant=flags,
        margin=margin,
        covariance=covariance,
        components=components.PLAIN,
        fitness_shape=(),
        constraints=_checks.whole_number("constraints", constraints, 0, MOST_CONSTRAINTS),
        population_size=size or _default_population_size(count, surrogate, noisy),
        decomposes_exactly=False,
        decomposition_interval=1,
    )
    chosen = components.choose(
        config, surrogate=surrogate, noisy=noisy, gradient=gradient, may_search_locally=True
    )
    return space, config.replace(components=chosen).with_default_rates()


def configure_pareto(
    variables: object,
    budget: Budget | None,
    /,
    *,
    objectives: int = 2,
    front_size: int = 256,
    population_size: int | None = None,
    noisy: bool = False,
    **others: Any,
) -> tuple[Space, Config]:
    """As `configure`, for the arguments of `ParetoCatCMA`."""
    if others.get("gradient"):
        raise ValueError(
            "gradient=True cannot go with several objectives: a descent needs one value to lower."
            " Minimise weighted sums of the objectives."
        )
    noisy = _checks.flag("noisy", noisy)
    if population_size is not None:
        population_size = _checks.whole_number(
            "population_size", population_size, pareto.LEAST_POPULATION, pareto.MOST_POPULATION
        )
    # The members know nothing of the noise or of the whole generation, and these may rule one out.
    budget = budget if takes_surrogate(budget, 0, population_size, noisy) else None
    space, single = configure(variables, budget, **others)
    surrogate = components.has_surrogate(single)
    if population_size is None:
        populations = 1 + noisy if surrogate else _POPULATIONS_IN_A_FRONT
        population_size = max(pareto.LEAST_POPULATION, populations * single.population_size)
    config: Config = ParetoConfig.from_single(single, front_size, population_size, noisy)
    chosen = components.choose(
        config, surrogate=surrogate, noisy=noisy, gradient=False, may_search_locally=False
    )
    config = config.replace(components=chosen).with_objectives(objectives)
    return space, config.with_default_rates()


def configure_search(
    variables: object,
    arguments: dict[str, Any],
    is_multi_objective: bool,
    budget: Budget | None,
    restarts: object,
) -> tuple[Space, Config]:
    """`configure` or `configure_pareto`, for a whole search with this strategy of `restarts`."""
    if budget and not budget.is_compiled and arguments.get("gradient") and not is_multi_objective:
        raise ValueError(
            "gradient=True needs a JAX objective, and so minimize with jit=True. To give gradients"
            " that you compute yourself, use CatCMA's ask and tell."
        )
    of_the_kind = configure_pareto if is_multi_objective else configure
    space, config = of_the_kind(variables, budget, **arguments)
    return space, components.with_matching_components(config, restarts == "auto")


def with_counts(config: Config, objectives: int, constraints: int) -> Config:
    """The configuration for an objective that has turned out to return so many values."""
    config = config.with_objectives(objectives)
    advice = "Give the largest of several as one."
    _checks.within_limit("constraints", constraints, MOST_CONSTRAINTS, advice)
    return components.with_matching_components(config.replace(constraints=constraints))


def argument_names(is_multi_objective: bool) -> set[str]:
    """The keyword arguments of `CatCMA`, or of `ParetoCatCMA`."""
    return {*(configure.__kwdefaults__ or ()), *(is_multi_objective * ("objectives", "front_size"))}


def check_names(caller: str, arguments: Collection[str], is_multi_objective: bool) -> None:
    """Refuse an optimiser's argument that does not exist, as Python would for `caller`."""
    if unknown := set(arguments) - argument_names(is_multi_objective):
        raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")


def declared_counts(arguments: Mapping[str, Any]) -> dict[str, int]:
    """The `objectives` and `constraints` among a caller's arguments, which outcomes must match."""
    return {name: arguments[name] for name in ("objectives", "constraints") if name in arguments}


def _default_population_size(variables: int, surrogate: bool, noisy: bool) -> int:
    size = rates.default_population_size(variables, 0.6 if surrogate else 1)  # to refit more often
    # With noise it is odd: mirrored pairs, and one row for the re-evaluation.
    return (size + 4) | 1 if noisy else size


def _check_size(space: Space, covariance: str, surrogate: bool) -> None:
    if covariance == "full":
        n = space.sizes["reals"] + space.sizes["levels"]
        what = "reals and integers with a full covariance"
        advice = 'Use covariance="low-rank", or covariance="diagonal".'
        _checks.within_limit(what, n, MOST_FULL_DIMENSIONS, advice)
    if surrogate:
        what, advice = "variables with a surrogate", "Use surrogate=False."
        _checks.within_limit(what, sum(space.sizes.values()), proposer.MOST_VARIABLES, advice)


def _float_type(dtype: jax.typing.DTypeLike | None) -> np.dtype:
    """float32 or float64, as far as JAX allows it. `None` is JAX's default."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(float))
    try:
        chosen = widest if dtype is None else np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}.")
    if chosen.itemsize > widest.itemsize:
        raise ValueError('dtype=float64 needs jax.config.update("jax_enable_x64", True) first.')
    return chosen
