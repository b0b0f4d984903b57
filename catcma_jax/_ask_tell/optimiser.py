"""`CatCMA`, and what it shares with `ParetoCatCMA`."""

import functools
from typing import Any, Generic, TypeVar, cast

import chex
import jax
import numpy as np

from catcma_jax import _checks
from catcma_jax._ask_tell import inputs
from catcma_jax._ask_tell.derivatives import with_derivatives
from catcma_jax._ask_tell.steps import Steps
from catcma_jax._ask_tell.values import held_values
from catcma_jax._configuration import regions
from catcma_jax._configuration.arguments import configure
from catcma_jax._configuration.components import has_surrogate, is_noisy, uses_gradient
from catcma_jax._configuration.signature import in_stored_units, with_stored_surrogate
from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome
from catcma_jax._jax_internals.tracing import is_outermost
from catcma_jax._kernels.record import Array
from catcma_jax._legality.predicates import Where
from catcma_jax._results.state import (
    AnyState,
    Population,
    State,
    baseline_of,
    checked_draw,
    signature_of,
    to_run,
    with_unchanged,
)
from catcma_jax._space.space import Space

StateType = TypeVar("StateType", bound=AnyState)
_Kind = TypeVar("_Kind", bound="Optimiser[Any]")


class Optimiser(Generic[StateType]):
    """What `CatCMA` and `ParetoCatCMA` share. It is immutable, and holds only what is static."""

    _space: Space
    _config: Config
    _where: Where | None

    def __init__(self, space: Space, config: Config, where: object = None) -> None:
        if space.has_traced_floats:
            raise TypeError(
                "An optimiser is static, so the arguments of its Floats must be known when tracing."
                " minimize and pareto take traced ones, and opt.init a traced start."
            )
        where = regions.checked(where)
        config = regions.with_traced_region(space, config, where, ())
        if _checks.is_traced(config):
            raise TypeError(
                "An optimiser is static, so its where cannot read traced values. That of minimize"
                " and pareto can."
            )
        vars(self).update(_space=space, _config=config, _where=where)

    @property
    def population_size(self) -> int:
        """λ, the number of points in a generation."""
        return self._config.population_size

    def init(
        self, key: chex.PRNGKey | int, start: Any = None, *, spread: Any = 1.0, earlier: Any = None
    ) -> StateType:
        """Begin a run.

        Args:
            key: A typed key, a legacy key or an integer seed.
            start: A point to centre the search on, which leads the first population. It may be
                traced, and a dict in it may leave out variables.
            spread: `()`, a factor on the first σ. It may be traced.
            earlier: Evaluations that show where to begin, as `(params, fitness)` pairs or a
                `Result` with `trials`.
        """
        warm = inputs.warm_start(self._space, start, spread, earlier)
        state = self._steps.init(inputs.key_words(key), warm)
        if self._config.region:
            regions.require_a_legal_point(self._config, to_run(state, lanes=False).has_legal_point)
        return cast(StateType, state)

    def ask(self, state: StateType, key: chex.PRNGKey | int | None = None) -> Population:
        """Draw a generation of λ points.

        Args:
            state: That of one run. The same state gives the same points.
            key: A key or seed, for further points from the same distribution.
        """
        words = None if key is None else inputs.key_words(key)
        values, draw = self._steps_for(state).ask(state, words)
        return Population(values, draw, self._space)

    def tell(
        self,
        state: StateType,
        population: Population,
        fitness: Any,
        constraints: Any = None,
        *,
        gradients: Any = None,
    ) -> StateType:
        """The state after it has learned from one generation.

        Args:
            state: That of one run.
            population: From `ask` or `encode`. It may come from an earlier state.
            fitness: `(λ,)`, or `(λ, M)` for several objectives. Lower is better, and NaN and +inf
                rank last. Python's and NumPy's numbers are compared with all their digits.
            constraints: `(λ, J)`. Each is met at or below 0, and NaN is not.
            gradients: With `gradient=True`, what `value_and_grad` gives under `vmap`: the space,
                with `(λ, *shape)` derivatives for its reals. They need not be finite.
        """
        draw = checked_draw(population, self._space)
        if constraints is not None:
            constraints = self._in_dtype(inputs.values_array("constraints", constraints))
        fitness = inputs.values_array("fitness", fitness)
        if is_held := self._may_be_too_wide(state, fitness):
            rows = np.asarray(fitness, np.float64).reshape(len(fitness), -1)
            moved, rows = held_values(state, rows, self.forget)  # type: ignore[arg-type]
            state = cast(StateType, moved)
            fitness = rows.reshape(fitness.shape)
        outcomes = Outcome(self._in_dtype(fitness), constraints)
        outcomes = with_derivatives(self._space, self._config, outcomes, gradients)
        new = self._steps_for(state).tell(state, draw, outcomes, is_held)
        return cast(StateType, with_unchanged(new, state))

    def encode(self, state: StateType, params: Any) -> Population:
        """Make a population of chosen points: the space, with `(λ, *shape)` values as leaves.

        Rows that are still as `ask(state)` gave them, in any order, teach just what they would
        have. A value outside its variable is an error, and so is a point that `where` refuses.
        Inside a trace, where that cannot be seen, a legal one nearby takes its place.
        """
        point = self._space.points(params, "params", self._config.population_size)
        if is_outermost() and len(rows := regions.illegal_rows(self._config, point)):
            raise ValueError(f"params has points that where refuses, in the rows {rows.tolist()}.")
        values, draw = self._steps_for(state).encode(state, point)
        return Population(values, draw, self._space)

    def forget(self, state: StateType, *, spread: Any = None) -> StateType:
        """The state for an objective that has changed. It keeps its distribution and its counters.

        It drops the best point or the front, and all else that it remembers of earlier values.

        Args:
            state: That of one run.
            spread: `()`. If it is given, σ rises to at least this share of its first value, and
                the samples widen with it. It may be traced.
        """
        if spread is not None:
            spread = inputs.spread_array(spread, self._config.dtype)
        return cast(StateType, self._steps_for(state).forget(state, spread))

    def _may_be_too_wide(self, state: StateType, fitness: Array) -> bool:
        """Whether well-formed values are at hand, and may have more digits than the state holds."""
        dtype = fitness.dtype
        if dtype == np.float32 or dtype.kind not in "iuf" or dtype.itemsize < 4:
            return False
        is_one_run = isinstance(state, AnyState) and not state.status.ndim
        if not is_one_run or baseline_of(state) is None or _checks.is_traced((state, fitness)):
            return False
        return fitness.shape == (self.population_size, *self._config.fitness_shape)

    def _in_dtype(self, values: Array) -> Array:
        """NumPy's values in the state's dtype, before JAX can overflow them; JAX's as they are."""
        if isinstance(values, np.ndarray):
            return inputs.saturated(np, values, self._config.dtype)
        return values

    def _steps_for(self, state: StateType) -> Steps:
        """The jitted steps for a state, which may come from a search or from an old checkpoint."""
        space, config = parts_for(self, signature_of(state))
        if config is self._config:
            return self._steps
        return _shared_steps(from_parts(space, config, type(self)))

    @functools.cached_property
    def _steps(self) -> Steps:
        return _shared_steps(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_parts, (self._space, self._config.replace(region=None), type(self), self._where)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: make a new one.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimiser) and self._key == other._key

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        data = [np.asarray(x) for x in jax.tree.leaves(self._config.region)]
        return self._space, jax.tree.structure(self._config), [x.tobytes() for x in data]

    def __hash__(self) -> int:
        return hash((self._space, self._config.population_size))

    def __repr__(self) -> str:
        config = self._config
        names = "real", "integer", "categorical", "arranged"
        kinds = zip(names, self._space.sizes.values(), strict=True)
        space = ", ".join(f"{count:,} {kind}" for kind, count in kinds if count) or "constants"
        counts = f"objectives={config.objectives}, " * bool(config.fitness_shape)
        counts += f"constraints={config.constraints}, " * bool(config.constraints)
        return (
            f"{type(self).__name__}(<{space}>, {counts}variant={config.variant.name!r},"
            f" population_size={config.population_size}, margin={config.margin!r},"
            f" covariance={config.covariance!r}, surrogate={has_surrogate(config)},"
            f" {'noisy=True, ' * is_noisy(config)}{'gradient=True, ' * uses_gradient(config)}"
            f"{'where=…, ' * bool(config.region)}dtype={config.dtype})"
        )


class CatCMA(Optimiser[State]):
    """CatCMA over a space. It is immutable, and holds only what is static.

    Its methods are pure and come jit-compiled. They compose with `jit`, `vmap`, `scan`,
    `while_loop` and `shard_map`, and equal optimisers share compiled code.

    Args:
        space: A pytree whose leaves are `Float`, `Int`, `Ordinal`, `Categorical`, `Permutation`,
            `Subset` or `OneOf`.
        variant: `"default"` is the best combination measured, `"paper"` is the paper's Algorithm 1,
            and `"igo"` is its ablation without enhancements.
        population_size: λ. It defaults to 4 + 3 ln N for N variables, and at least 6;
            with a surrogate, to 0.6 of that. With noise it is four more, made odd.
        margin: The least probability of a category: `"recommended"`, `"large"`, `"small"` or a
            number. For an integer, a number is the least chance of leaving its value.
        covariance: `"full"`, or for thousands of dimensions `"low-rank"` or `"diagonal"`.
        surrogate: Pick each generation with a model of the objective. This spends more
            computing to spend fewer evaluations. A state that already has one keeps it.
        noisy: Values differ between evaluations of one point. The best point is then the search's
            recommendation, and one row of each population evaluates it.
        gradient: `tell` is also given the objective's gradients with respect to the reals.
            Most generations are then steps of quasi-Newton descents.
        constraints: J, how many constraints `tell` is given for each point.
        where: Says which points are legal, as in `minimize`. It must be JAX. No other is asked for.
        dtype: float32 or float64. It defaults to JAX's.
    """

    def __init__(
        self,
        space: Any,
        *,
        variant: str = "default",
        population_size: int | None = None,
        margin: str | float = "recommended",
        covariance: str = "full",
        surrogate: bool = False,
        noisy: bool = False,
        gradient: bool = False,
        constraints: int = 0,
        where: Where | None = None,
        dtype: Any = None,
    ) -> None:
        checked, config = configure(
            space,
            None,
            variant=variant,
            population_size=population_size,
            margin=margin,
            covariance=covariance,
            surrogate=_checks.flag("surrogate", surrogate),
            noisy=noisy,
            gradient=gradient,
            constraints=constraints,
            dtype=dtype,
        )
        super().__init__(checked, config, where)

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """The variable behind each entry of `state.mean`."""
        return tuple(name for kind in ("reals", "levels") for name, _ in self._space.labels(kind))

    @property
    def category_names(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """For each row of `state.probabilities`, its variable and the names of its choices."""
        return tuple(self._space.labels("categories"))

    def restart(
        self, state: State, when: bool | jax.Array | None = None, *, nearby: bool = True
    ) -> State:
        """Begin again if the search, or its phase of the local search, has ended.

        The best point, the counters and the rates carry over.

        Args:
            state: That of one run.
            when: `()`. If it is given, it decides whether to restart.
            nearby: Let restarts build on the best point, and try its other categories. Without
                it, each is independent of that point.
        """
        return with_unchanged(self._steps_for(state).restart(state, when, not nearby), state)

    def best(self, state: State) -> Any:
        """The best point told so far, with the state's run axes if it has any.

        With noise it is the recommended point, which need not have had the lowest single value.
        """
        return self._space.params(self._steps_for(state).best(state), as_declared=False)

    def centre(self, state: State) -> Any:
        """The point at the distribution's centre, with the state's run axes if it has any.

        It is the mean, rounded where it must be, with the likeliest categories. If `where` refuses
        that point, it is the best one.
        """
        return self._space.params(self._steps_for(state).centre(state), as_declared=False)


def parts(opt: Optimiser[Any]) -> tuple[Space, Config]:
    """An optimiser's checked space and its configuration."""
    return opt._space, opt._config


def parts_for(opt: Optimiser[Any], stored: str) -> tuple[Space, Config]:
    """Its `parts`, with the units and any surrogate of a state with the `stored` signature."""
    space, config = in_stored_units(*parts(opt), stored)
    return space, with_stored_surrogate(config, stored)


def from_parts(
    space: Space, config: Config, kind: type[_Kind], where: Where | None = None
) -> _Kind:
    """The optimiser of a class that has these `parts`, with any `where` as its region."""
    opt = kind.__new__(kind)
    Optimiser.__init__(opt, space, config, where)
    return opt


@functools.lru_cache(maxsize=128)
def _shared_steps(opt: Optimiser[Any]) -> Steps:
    """One set of jitted steps for all equal optimisers."""
    return Steps.jitted(*parts(opt))
