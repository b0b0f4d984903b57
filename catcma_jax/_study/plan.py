"""What a search with trials is to be, from the caller's arguments and from its checkpoint."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from catcma_jax._checkpoint.search import in_units_of, stored_settings
from catcma_jax._configuration.arguments import (
    argument_names,
    configure_search,
    declared_counts,
)
from catcma_jax._configuration.components import has_surrogate, is_noisy
from catcma_jax._configuration.default_surrogate import Budget, most_evaluations
from catcma_jax._core.config import Config
from catcma_jax._legality.predicates import PythonWhere
from catcma_jax._results.trials import TrialRecord
from catcma_jax._search.runs import InitialValues
from catcma_jax._search.stages import MOST_EVALUATIONS, Stage, make_stages, traced_inits
from catcma_jax._space.space import Space

# The default λ grows with the number of workers, up to these.
_MOST_POPULATION, _MOST_WITH_A_SURROGATE = 1_024, 32


class Plan(NamedTuple):
    """All that stays the same while a `Ledger` is open.

    Attributes:
        space: The checked space.
        stages: One for each population size. They have the budget.
        initial: What new runs are made from.
        runs: How many there are, or `None` for one without an axis.
        declared: The `objectives` and `constraints` that the caller has given.
        known: Finished trials that cost nothing.
        with_key: Whether the objective takes a key. A point then has another value each time.
        where: What says which points are legal, if any is not.
        surrogate_until: After so many rows, a single run goes on without its surrogate.
    """

    space: Space
    stages: list[Stage]
    initial: InitialValues
    runs: int | None = None
    declared: Mapping[str, int] = {}
    known: Sequence[TrialRecord] = ()
    with_key: bool = False
    where: PythonWhere | None = None
    surrogate_until: float = math.inf

    @classmethod
    def without_budget(
        cls,
        space: Space,
        config: Config,
        initial: InitialValues,
        restarts: str | None,
        arguments: Mapping[str, Any],
    ) -> "Plan":
        """For one run, which keeps a surrogate while that pays, unless its `arguments` say."""
        stages = make_stages(config, traced_inits(space, ()), restarts, MOST_EVALUATIONS, jit=False)
        declared = declared_counts(arguments)
        is_default = arguments.get("surrogate") is None
        until = most_evaluations(is_noisy(config)) if is_default else math.inf
        return cls(space, stages, initial, declared=declared, surrogate_until=until)


def configured(
    variables: object,
    given: dict[str, Any],
    is_multi_objective: bool,
    budget: Budget | None,
    restarts: object,
    checkpoint: Path | None,
    *,
    workers: float = 1,
    with_key: bool = False,
) -> tuple[Space, Config]:
    """`configure_search`, with what a checkpoint has wherever the `given` arguments leave it open.

    So a search keeps its surrogate and its population, whatever its budget and its workers are now,
    and knows its counts. A new one gets a larger λ if the results of each run's `workers` would
    otherwise be more than two generations late. An objective `with_key` is noisy by default.
    """
    stored = stored_settings(checkpoint) if checkpoint else {}
    kept = {name: x for name, x in stored.items() if name in argument_names(is_multi_objective)}
    arguments = {"noisy": with_key} | kept
    arguments |= {name: x for name, x in given.items() if x is not None or name not in kept}
    space, config = configure_search(variables, arguments, is_multi_objective, budget, restarts)
    surrogate = has_surrogate(config)
    size = min(math.ceil(workers / 2), _MOST_WITH_A_SURROGATE if surrogate else _MOST_POPULATION)
    if arguments.get("population_size") is None and size > config.population_size:
        arguments |= {"population_size": size, "surrogate": surrogate}
        space, config = configure_search(variables, arguments, is_multi_objective, budget, restarts)
    return in_units_of(checkpoint, space, config) if checkpoint else (space, config)
