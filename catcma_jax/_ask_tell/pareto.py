"""The ask-and-tell optimiser for several objectives."""

from typing import Any

from catcma_jax import _checks
from catcma_jax._ask_tell.optimiser import Optimiser
from catcma_jax._configuration.arguments import configure_pareto
from catcma_jax._legality.predicates import Where
from catcma_jax._results.front import Front
from catcma_jax._results.outcomes import OutcomeFormat
from catcma_jax._results.state import ParetoState


class ParetoCatCMA(Optimiser[ParetoState]):
    """Several CatCMA runs that search for a Pareto front together, with `CatCMA`'s pure methods.

    `tell` takes a fitness of shape `(λ, M)`. The runs restart by themselves.

    Args:
        space: As in `CatCMA`.
        objectives: M, from 2 to 16.
        constraints: J, how many constraints `tell` is given for each point.
        front_size: The most points that the front keeps, up to 4,096.
        population_size: λ, the points in a generation of all the runs together.
        surrogate: Pick each generation with a model of each objective and constraint.
        noisy: Values differ between evaluations of one point. Up to a quarter of each population
            then repeats earlier points, and the front's values are unbiased means.
        where: As in `CatCMA`.
        **others: `variant`, `margin`, `covariance` and `dtype`, as in `CatCMA`.
    """

    def __init__(
        self,
        space: Any,
        *,
        objectives: int,
        constraints: int = 0,
        front_size: int = 256,
        population_size: int | None = None,
        surrogate: bool = False,
        noisy: bool = False,
        where: Where | None = None,
        **others: Any,
    ) -> None:
        checked, config = configure_pareto(
            space,
            None,
            objectives=objectives,
            constraints=constraints,
            front_size=front_size,
            population_size=population_size,
            surrogate=_checks.flag("surrogate", surrogate),
            noisy=noisy,
            **others,
        )
        super().__init__(checked, config, where)

    def front(self, state: ParetoState) -> Front:
        """The undominated feasible points told so far, with the state's run axes if it has any."""
        counts = OutcomeFormat(self._config.objectives, self._config.constraints)
        values = self._steps_for(state).best(state)
        return Front(
            state.evaluations, state.status, state, values, None, None, self._space, counts, None
        )
