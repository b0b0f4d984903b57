"""The optimiser that users hold."""

from typing import Any

import chex
import jax

from catcma_jax._optimiser import inputs
from catcma_jax._optimiser.plan import Plan, make_plan
from catcma_jax._optimiser.state import Population, State
from catcma_jax._optimiser.steps import Steps, steps_of


class CatCMA:
    """CatCMA over a space. It is immutable, and holds only what is static.

    Its methods are pure and come jit-compiled. They compose with `jit`, `vmap`, `scan`,
    `while_loop` and `shard_map`, and equal optimisers share compiled code.

    Args:
        space: A pytree whose leaves are `Float`, `Int`, `Ordinal` or `Categorical`.
        variant: `"default"` is the best recipe measured, `"paper"` is the paper's Algorithm 1,
            and `"igo"` is its ablation without enhancements.
        population_size: λ. It defaults to 4 + 3 ln N for N variables, and at least 6;
            with a surrogate, to 0.6 of that.
        margin: The least probability of a category: `"recommended"`, `"large"`, `"small"` or a
            number. For an integer, a number is the least chance of leaving its value.
        covariance: `"full"`, or `"diagonal"` for thousands of dimensions.
        surrogate: Pick each generation with a model of the objective. This spends more
            computing to spend fewer evaluations.
        dtype: float32 or float64. It defaults to JAX's.
    """

    _steps: Steps

    def __init__(
        self,
        space: Any,
        *,
        variant: str = "default",
        population_size: int | None = None,
        margin: str | float = "recommended",
        covariance: str = "full",
        surrogate: bool = False,
        dtype: Any = None,
    ) -> None:
        plan = make_plan(space, variant, population_size, margin, covariance, surrogate, dtype)
        self.__dict__["_steps"] = steps_of(plan)

    @property
    def population_size(self) -> int:
        """λ, the number of points in a generation."""
        return self._plan.size

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """The variable behind each entry of `state.mean`."""
        tree = self._plan.tree
        return tuple(name for name, _ in tree.labels("reals") + tree.labels("levels"))

    @property
    def category_names(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """For each row of `state.probabilities`, its variable and the names of its choices."""
        return tuple((name, v._options.names) for name, v in self._plan.tree.labels("categories"))

    def init(self, key: chex.PRNGKey | int) -> State:
        """Start a run from a typed key, a legacy key or an integer seed."""
        return self._steps.init(inputs.key_words(key))

    def ask(self, state: State, key: chex.PRNGKey | int | None = None) -> Population:
        """Draw λ points. The same state gives the same ones; a `key` gives further draws."""
        return self._steps.ask(state, None if key is None else inputs.key_words(key))

    def tell(self, state: State, population: Population, fitness: Any) -> State:
        """Learn from `(λ,)` fitness values. Lower is better; NaN and +inf rank last."""
        fitness = inputs.fitness_array(fitness, self._plan.dtype)
        return self._steps.tell(state, population, fitness).replace(rates=state.rates)

    def encode(self, state: State, params: Any) -> Population:
        """Make a population of chosen points: the space, with `(λ, *shape)` values as leaves.

        A value outside its variable is an error. Inside a trace, where it cannot be seen, it
        becomes the nearest legal one.
        """
        return self._steps.encode(state, self._plan.tree.point(params, self._plan.size))

    def restart(
        self, state: State, when: bool | jax.Array | None = None, *, nearby: bool = True
    ) -> State:
        """Search afresh if the run has converged, stalled or diverged, or else `when` it is true.

        The best point, the counters and the rates carry over. With `nearby`, two restarts in
        three begin around the best point; without, all are independent of it.
        """
        return self._steps.restart(state, when, nearby=nearby).replace(rates=state.rates)

    def best(self, state: State) -> Any:
        """The best point told so far, with the state's run axes if it has any."""
        return self._steps.best(state)

    @property
    def _plan(self) -> Plan:
        return self._steps.plan

    @classmethod
    def _of(cls, plan: Plan) -> "CatCMA":
        optimiser = cls.__new__(cls)
        optimiser.__dict__["_steps"] = steps_of(plan)
        return optimiser

    def __reduce__(self) -> tuple[Any, ...]:
        return CatCMA._of, (self._plan,)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A CatCMA is immutable: make a new one.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CatCMA) and self._plan == other._plan

    def __hash__(self) -> int:
        return hash(self._plan)

    def __repr__(self) -> str:
        plan = self._plan
        kinds = zip(("real", "integer", "categorical"), plan.tree.sizes.values(), strict=True)
        space = ", ".join(f"{count:,} {kind}" for kind, count in kinds if count) or "constants"
        return (
            f"CatCMA(<{space}>, variant={plan.variant!r}, population_size={plan.size},"
            f" margin={plan.margin!r}, covariance={plan.covariance!r},"
            f" surrogate={plan.surrogate}, dtype={plan.dtype})"
        )
