"""Builds the optimiser's space and config for the searched parameters of a study."""

from typing import Any

from catcma_jax._configuration.arguments import configure, configure_pareto
from catcma_jax._core.config import Config
from catcma_jax._space.conditions import BranchCondition, Conditions
from catcma_jax._space.space import Space
from catcma_jax.optuna import _encoding
from catcma_jax.optuna._history import SearchedParameters
from catcma_jax.optuna._parameters import Parameter


def space_and_config(
    searched: SearchedParameters, objectives: int, **options: Any
) -> tuple[Space, Config]:
    """The space and config of a search over `searched`, with its inferred conditions.

    The space is a dict with one variable for each parameter, keyed by its index in `searched`: a
    name would not do, since it may have a range for each branch. `options` are the keyword
    arguments of `CatCMA`, or of `ParetoCatCMA` if there are several `objectives`.
    """
    variables = {index: _encoding.variable(p.distribution) for index, p in enumerate(searched)}
    if objectives > 1:
        space, config = configure_pareto(variables, objectives=objectives, **options)
    else:
        # The number of trials is unknown, so the defaults are those for the smallest budget.
        space, config = configure(variables, 1, **options)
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
