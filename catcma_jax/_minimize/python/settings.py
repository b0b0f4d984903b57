"""The optimiser's arguments that a Python search takes from its checkpoint or from its workers."""

import math
from collections.abc import Collection, Mapping

from catcma_jax._configuration.components import has_surrogate
from catcma_jax._core.config import Config

# The default λ grows with the number of workers, up to these.
_MOST_POPULATION, _MOST_WITH_A_SURROGATE = 1_024, 32


def resumed(
    given: Mapping[str, object],
    names: Collection[str],
    stored: Mapping[str, int],
    is_asynchronous: bool,
) -> dict[str, object]:
    """The `given` arguments, and the `stored` ones of these `names` where those leave it open.

    So a search keeps its surrogate whatever its new budget, and knows its counts. An asynchronous
    one also keeps its population, whatever the number of workers is now.
    """
    kept = {name: x for name, x in stored.items() if name in names}
    if not is_asynchronous:
        kept.pop("population_size", None)
    return kept | {name: x for name, x in given.items() if x is not None or name not in kept}


def for_workers(config: Config, workers: float) -> dict[str, object]:
    """Arguments for a larger λ, if a run's results would be more than two generations late."""
    surrogate = has_surrogate(config)
    size = min(math.ceil(workers / 2), _MOST_WITH_A_SURROGATE if surrogate else _MOST_POPULATION)
    return (
        {"population_size": size, "surrogate": surrogate} if size > config.population_size else {}
    )
