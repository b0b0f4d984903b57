"""What compiled code needs to know of a space and of the optimiser's settings."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax import _checks
from catcma_jax._annealing.annealer import CANDIDATES_FOR_A_ROW
from catcma_jax._distributions import rates
from catcma_jax._distributions.covariance import Diagonal, Eigenbasis
from catcma_jax._distributions.factor import Factor, FactorWithInverse
from catcma_jax._distributions.gaussian import Covariance
from catcma_jax._distributions.low_rank import LowRank
from catcma_jax._distributions.rates import Rates, Variant
from catcma_jax._kernels.lanes import run_by_run
from catcma_jax._kernels.ragged import Ragged
from catcma_jax._kernels.record import Array, Record, Tree, select, static
from catcma_jax._space.conditions import Conditions
from catcma_jax._space.kinds.arrangements import Arrangements
from catcma_jax._space.kinds.choices import CategoryCounts
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.point import Point

if TYPE_CHECKING:
    from catcma_jax._core.protocols import Proposer, Ranker, Region
    from catcma_jax._core.run import BaseRun, Run

MOST_DRAWS = 2**31 - 1
COVARIANCES = ("full", "diagonal", "low-rank")
# Keeping a factor's inverse takes cubic time in each generation. Above this many dimensions, an
# eigenbasis that is decomposed only now and then is faster.
_MOST_INVERTED_DIMENSIONS = 128


class Components(NamedTuple):
    """The classes that a search is made of. `_configuration.components` chooses them.

    Attributes:
        run: That of the whole search.
        proposer: That of what chooses CatCMA's points.
        ranker: That of what ranks them.
        inner_run: That of CatCMA's own run, if it takes turns with another method.
        member: Those of each member run, if the search is made of several.
    """

    run: "type[BaseRun]"
    proposer: "type[Proposer]"
    ranker: "type[Ranker]"
    inner_run: "type[Run] | None" = None
    member: "Components | None" = None


class Config(Record):
    """All that stays the same during a search.

    Shapes and settings are its pytree structure, and numbers such as bounds are its leaves. So
    spaces of one shape share compiled code.

    Attributes:
        coordinates: The map between the Gaussian's n coordinates and the reals and integers.
        probabilities: q at the start, `(cells,)`, or `None` without categorical variables.
        rates: The learning rates and margins that a run begins with.
        region: The legal points, or `None` if all are.
        table: The layout of the categorical variables' probabilities in one array of cells.
        arrangements: The permutations and subsets, if there are any.
        conditions: When each variable is active, or `None` if all always are.
        dtype: The float type of the search.
        variant: Which of the algorithm's options are on.
        margin: The name or number that the margins follow from.
        covariance: `"full"`, `"low-rank"` or `"diagonal"`.
        components: The classes of the run and of its parts.
        fitness_shape: That of one point's fitness: `()`, or `(M,)`.
        constraints: J, how many constraint values each outcome has.
        population_size: λ.
        decomposes_exactly: Whether each decomposition of C runs to convergence. Otherwise it is one
            Jacobi sweep, which is enough to follow a C that changes slowly.
        decomposition_interval: Generations between decompositions.
    """

    coordinates: Coordinates
    probabilities: Array | None
    rates: Rates
    region: "Region | None"
    table: Ragged = static()
    arrangements: Arrangements | None = static()
    conditions: Conditions | None = static()
    dtype: np.dtype = static()
    variant: Variant = static()
    margin: str | float = static()
    covariance: str = static()
    components: Components = static()
    fitness_shape: tuple[int, ...] = static()
    constraints: int = static()
    population_size: int = static()
    decomposes_exactly: bool = static()
    decomposition_interval: int = static()

    @property
    def integer_count(self) -> int:
        """N_in, the number of integers and ordinals."""
        return self.coordinates.size - self.coordinates.real_count

    @property
    def category_counts(self) -> np.ndarray:
        """K of each categorical variable, `(N_ca,)`."""
        return np.array(self.table.heights, int)

    @property
    def arrangement_count(self) -> int:
        """N_ar, the number of codes in all permutations and subsets."""
        return len(self.arrangements.first) if self.arrangements else 0

    @property
    def code_counts(self) -> Point:
        """How many codes of each kind a point has."""
        counts = self.integer_count, len(self.table.heights), self.arrangement_count
        return Point(self.coordinates.real_count, *counts)

    @property
    def code_count(self) -> int:
        """How many codes a point has in all."""
        return sum(self.code_counts)

    @property
    def has_only_arrangements(self) -> bool:
        """Whether it has permutations or subsets, and no other variable."""
        return 0 < self.arrangement_count == self.code_count

    @property
    def kinds(self) -> Point:
        """The `CodeKind` of each field of a point, with lanes."""
        choices = CategoryCounts(self.category_counts[:, None]) if self.table.heights else None
        return Point(self.coordinates.reals, self.coordinates.levels, choices, self.arrangements)

    @property
    def active_dimensions(self) -> int:
        """How many of the Gaussian's coordinates can be active at once: n without a `OneOf`."""
        conditions = self.conditions
        return conditions.most_active("reals", "levels") if conditions else self.coordinates.size

    @property
    def all_constraints(self) -> int:
        """How many constraints a run sees: an outcome's own, followed by the region's guides."""
        return self.constraints + (len(self.region.guides) if self.region else 0)

    @property
    def covariance_form(self) -> type[Covariance]:
        """The class that holds C."""
        if self.covariance != "full":
            return LowRank if self.covariance == "low-rank" else Diagonal
        if not self.variant.factored:
            return Eigenbasis
        # Integer centring, and the injections that keep limits, whiten points in each generation.
        if not (self.integer_count or self.constraints or self.region):
            return Factor
        is_small = self.coordinates.size <= _MOST_INVERTED_DIMENSIONS
        return FactorWithInverse if is_small else Eigenbasis

    @property
    def objectives(self) -> int:
        """M, how many numbers a fitness has."""
        return math.prod(self.fitness_shape)

    @property
    def incumbent_shape(self) -> tuple[int, ...]:
        """The leading axes of the incumbent's arrays. A single best point has none."""
        return ()

    @property
    def rows_per_update(self) -> int:
        """How many rows of a population one distribution is updated from."""
        return self.population_size

    @property
    def weights(self) -> np.ndarray:
        """The recombination weights by rank, `(λ,)`, with 0 for rows that the ranker excludes."""
        excluded = self.components.ranker.excluded_rows
        return np.pad(rates.rank_weights(self.rows_per_update - excluded), (0, excluded))

    @property
    def signature_lines(self) -> list[str]:
        """The settings of a subclass that a state must match, as checkpoints spell them."""
        return []

    def state_size(self, of_one_distribution: int) -> int:
        """About how many numbers a run holds, if a search with one distribution holds so many."""
        return of_one_distribution

    def with_objectives(self, count: int) -> Self:
        """The same, for an objective that has turned out to give so many values."""
        return self

    def reset_inactive(self, point: Point, lanes: bool = True) -> Point:
        """Points with each inactive variable at a constant value, so that equal points look equal.

        Args:
            point: Codes with any leading axes.
            lanes: Whether they have the lanes.
        """
        if not self.conditions:
            return point
        coordinates = self.coordinates if lanes else self.coordinates.without_lanes()
        active = self.conditions.of(point, -2 if lanes else -1)
        rest = coordinates.middle()._replace(categories=None if active.categories is None else 0)
        if self.arrangements:
            first = self.arrangements.first
            rest = rest._replace(arrangements=first[:, None] if lanes else first)
        return jax.tree.map(jnp.where, active, point, rest)

    def in_the_space(self, points: Point) -> Point:
        """Points with their reals within the bounds, and their inactive variables reset."""
        if reals := self.coordinates.reals:
            points = points._replace(reals=reals.within_bounds(points.reals))
        return self.reset_inactive(points)

    def legal_or(self, point: Point, legal: Point) -> Point:
        """One point where it is legal, and elsewhere another that is known to be."""
        if self.region is None or not self.code_count:
            return point
        rows = jax.tree.map(lambda x: x[None], point)
        is_legal = self.region.violations(rows, 1, jax.tree.leaves(point)[0].shape[-1])[0] == 0
        return select(is_legal, point, legal)

    def run_by_run(self, function: Callable[..., Tree], *arguments: object) -> Tree:
        """`run_by_run` of `function(config, *arguments)`, where each run has its own configuration.

        Runs differ in that if their bounds or their region are traced.
        """
        has_lanes = [x.shape[-1] > 1 for x in jax.tree.leaves(self.coordinates)]
        if self.region is None and not any(has_lanes):
            return run_by_run(functools.partial(function, self), *arguments)

        def of_one_run(lane: jax.Array, *arguments: object) -> Tree:
            def own(x: Array) -> Array:
                return x if x.shape[-1] == 1 else lax.dynamic_slice_in_dim(x, lane, 1, axis=-1)

            region = self.region and self.region.of_lane(lane)
            config = self.replace(coordinates=jax.tree.map(own, self.coordinates), region=region)
            return function(config, *arguments)

        lanes = jax.tree.leaves(arguments)[0].shape[-1]
        return run_by_run(of_one_run, jnp.arange(lanes, dtype=jnp.int32), *arguments)

    def with_default_rates(self) -> Self:
        """The same, with the rates and the decompositions that suit its population size.

        Raises:
            ValueError: If that size is past a limit.
        """
        size, counts, variant = self.rows_per_update, self.category_counts, self.variant
        of_moves = CANDIDATES_FOR_A_ROW * self.arrangement_count
        draws = self.population_size * (self.coordinates.size + int(counts.sum()) + of_moves)
        advice = "Use a smaller population_size."
        _checks.within_limit("random draws in a generation", draws, MOST_DRAWS, advice)
        self.components.proposer.check_population_size(self.population_size)
        named = rates.margins(variant, self.margin, size, self.integer_count, counts)
        if len(counts) and not variant.enhanced:
            named["eta"] = 1 / (len(counts) * (counts - 1))
        if self.arrangements:
            named["c_a"] = 1
        is_exact, interval = not variant.factored and self.dtype == np.float64, 1
        if n := self.active_dimensions:
            ranked = size - self.components.ranker.excluded_rows
            of_gaussian = rates.gaussian_rates(variant, n, ranked, self.covariance != "full")
            named |= of_gaussian
            is_exact |= n > 2 and of_gaussian["c_mu"] > 0.25
            # As many generations as cannot take half of a variance away.
            change = n * (of_gaussian["c_1"] + of_gaussian["c_mu"])
            interval = 1 if is_exact or not change else max(1, int(0.5 / change))
        unused = dict.fromkeys(field.name for field in dataclasses.fields(Rates))
        arrays = {name: np.asarray(x, self.dtype)[..., None] for name, x in named.items()}
        return self.replace(
            rates=Rates(**unused | arrays),  # type: ignore[arg-type]
            decomposes_exactly=bool(is_exact),
            decomposition_interval=interval,
        )
