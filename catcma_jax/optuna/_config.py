"""Builds the optimiser's space and config for the searched parameters of a study."""

from typing import Any

from catcma_jax._configuration.arguments import configure_search
from catcma_jax._configuration.default_surrogate import Budget
from catcma_jax._core.config import Config
from catcma_jax._space.conditions import BranchCondition, Conditions
from catcma_jax._space.space import Space
from catcma_jax.optuna import _encoding
from catcma_jax.optuna._history import Scope, SearchedParameters
from catcma_jax.optuna._parameters import Parameter


def space_and_config(scope: Scope, objectives: int, **options: Any) -> tuple[Space, Config]:
    """The space and config of a search in a scope, with its inferred conditions.

    The space is a dict with one variable for each searched parameter, keyed by its index: a name
    would not do, since it may have a range for each branch. `options` are the optimiser's.
    """
    searched = scope.searched
    variables = {index: _encoding.variable(p.distribution) for index, p in enumerate(searched)}
    options["constraints"] = len(scope.constraints)
    options |= {"objectives": objectives} if objectives > 1 else {}
    space, config = configure_search(variables, options, objectives > 1, Budget(1), "auto")
    config = config.replace(conditions=_conditions(space, searched))
    # The learning rates depend on how many variables can be active at once, so compute them again.
    return space, config.with_default_rates()


def _conditions(space: Space, searched: SearchedParameters) -> Conditions | None:
    """The conditions of `searched` in the form that a `OneOf` gives, or `None` without any."""
    slots = dict(zip(searched, space.slots, strict=True))
    numbers: dict[BranchCondition, int] = {}

    def number_of(parameter: Parameter) -> int:
        """The number of the condition that makes a parameter active, or 0 if it always is."""
        if (condition := searched[parameter]) is None:
            return 0
        _, _, kind, span = slots[condition.parent]
        own = BranchCondition(number_of(condition.parent), kind, span.start, condition.indices)
        return numbers.setdefault(own, len(numbers) + 1)

    by_slot = list(map(number_of, searched))
    return space.under(list(numbers), by_slot)
