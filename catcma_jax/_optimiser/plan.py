"""All that is static about an optimiser, checked once."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from catcma_jax import _checks
from catcma_jax._distributions import rates
from catcma_jax._distributions.covariance import COVARIANCES
from catcma_jax._kernels.ragged import Ragged
from catcma_jax._space.coordinates import Coordinates
from catcma_jax._space.tree import Tree

MOST_FULL_DIMENSIONS = 10_000
MOST_VARIABLES = 10_000_000
MOST_CATEGORIES = 10_000_000
MOST_POPULATION = 1_000_000
MOST_DRAWS = 2**31 - 1
MOST_SURROGATE_VARIABLES = 200
MOST_SURROGATE_POPULATION = 256


@dataclasses.dataclass(frozen=True)
class Plan:
    """A space and settings. Equal plans share compiled code."""

    tree: Tree
    variant: str
    recipe: rates.Recipe
    size: int
    margin: str | float
    covariance: str
    surrogate: bool

    def __post_init__(self) -> None:
        n = self.tree.sizes["reals"] + self.tree.sizes["levels"]
        variables = sum(self.tree.sizes.values())
        cells = sum(v._free.size * len(v._options.values) for v in self.tree.free("categories"))
        if self.covariance == "full":
            advice = 'Use covariance="diagonal".'
            _limit("reals and integers with a full covariance", n, MOST_FULL_DIMENSIONS, advice)
        _limit("variables", variables, MOST_VARIABLES)
        _limit("categories in all", cells, MOST_CATEGORIES)
        advice = "Use a smaller population_size."
        _limit("random draws in a generation", self.size * (n + cells), MOST_DRAWS, advice)
        if self.surrogate:
            advice = "Use surrogate=False."
            _limit("variables with a surrogate", variables, MOST_SURROGATE_VARIABLES, advice)
            _limit("in a population with a surrogate", self.size, MOST_SURROGATE_POPULATION, advice)
        _ = self.rates  # which checks the margin

    def suits_surrogate(self, budget: int) -> bool:
        """Whether a costly objective should get a surrogate unless the caller says otherwise."""
        is_small = sum(self.tree.sizes.values()) <= 40 and self.size <= 32
        return self.variant == "default" and is_small and budget <= 2_000

    @property
    def dtype(self) -> np.dtype:
        """The float type of the state."""
        return self.tree.dtype

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        """The Gaussian's coordinates."""
        return Coordinates(self.tree)

    @functools.cached_property
    def heights(self) -> np.ndarray:
        """K of each categorical variable, `(N_ca,)`."""
        variables = self.tree.free("categories")
        counts = np.array([len(v._options.values) for v in variables], int)
        return counts.repeat([v._free.size for v in variables])

    @functools.cached_property
    def table(self) -> Ragged:
        """The layout of the probabilities."""
        return Ragged(tuple(self.heights.tolist()))

    @functools.cached_property
    def starting_probabilities(self) -> np.ndarray:
        """q at the start, `(cells, 1)`."""
        given = np.concatenate([v._start().ravel() for v in self.tree.free("categories")])
        first = (self.heights.cumsum() - self.heights)[self.table.column]
        q = given.take(first + self.table.row, mode="clip")[:, None]
        return np.where(self.table.rows_below >= 0, q, 0).astype(self.dtype)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The weights by rank, `(λ,)`."""
        return rates.rank_weights(self.size)

    @functools.cached_property
    def rates(self) -> dict[str, Any]:
        """The values that `Rates` starts with."""
        n, integers = (
            self.tree.sizes["reals"] + self.tree.sizes["levels"],
            self.tree.sizes["levels"],
        )
        values: dict[str, Any] = rates.margins(
            self.recipe, self.margin, self.size, integers, self.heights
        )
        if n:
            values |= rates.gaussian_rates(self.recipe, n, self.size, self.covariance == "diagonal")
        if len(self.heights) and not self.recipe.enhanced:
            values["eta"] = 1 / (len(self.heights) * (self.heights - 1))
        return values

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether decompositions converge: one Jacobi sweep only follows a C that moves slowly."""
        must_match_paper = self.variant != "default" and self.dtype == np.float64
        return must_match_paper or (self.coordinates.size > 2 and self.rates["c_mu"] > 0.25)

    @functools.cached_property
    def decomposition_gap(self) -> int:
        """Generations between decompositions: as many as cannot take half of a variance away."""
        pace = self.coordinates.size * (self.rates["c_1"] + self.rates["c_mu"])
        return 1 if self.is_exact or not pace else max(1, int(0.5 / pace))

    @functools.cached_property
    def signature(self) -> str:
        """What a state must have been made for. The population size is free to change."""
        return (
            f"{self.tree.description}\nvariant = {self.variant}\ncovariance = {self.covariance}"
            f"\nsurrogate = {self.surrogate}\ndtype = {self.dtype}"
        )


def make_plan(
    space: Any,
    variant: str,
    population_size: int | None,
    margin: str | float,
    covariance: str,
    surrogate: bool,
    dtype: Any,
) -> Plan:
    """Check the arguments of `CatCMA`, and fill in their defaults."""
    _checks.one_of("variant", variant, rates.RECIPES)
    _checks.one_of("covariance", covariance, COVARIANCES)
    surrogate = _checks.flag("surrogate", surrogate)
    tree = Tree(space, _float_type(dtype))
    surrogate = surrogate and any(tree.sizes.values())  # constants leave nothing to model
    if population_size is None:
        population_size = rates.default_population_size(sum(tree.sizes.values()), surrogate)
    size = _checks.whole_number("population_size", population_size, 2, MOST_POPULATION)
    if isinstance(margin, str):
        _checks.one_of("margin", margin, rates.MARGINS)
    elif not 0 <= (margin := _checks.real_number("margin", margin)) < 1:
        raise ValueError(f"margin must be a name or a probability, not {margin}.")
    return Plan(tree, variant, rates.RECIPES[variant], size, margin, covariance, surrogate)


def first_difference(expected: str, got: str) -> str:
    """Where two signatures part, for an error message."""
    wanted, given = expected.splitlines(), got.splitlines()
    missing, extra = set(wanted) - set(given), set(given) - set(wanted)
    want = next((line for line in wanted if line in missing), "nothing more")
    have = next((line for line in given if line in extra), "no such variable")
    return f"expected {want}, but got {have}"


def _float_type(dtype: Any) -> np.dtype:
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


def _limit(what: str, count: int, most: int, advice: str = "") -> None:
    if count > most:
        raise ValueError(f"There are {count:,} {what}, and the limit is {most:,}. {advice}".strip())
