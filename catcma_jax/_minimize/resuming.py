"""Whether a compiled objective that has been edited still gives the values in its checkpoint."""

import jax
import numpy as np

from catcma_jax._checkpoint.search import StoredSearch
from catcma_jax._minimize.objective import TracedObjective

# Another program may round differently: by this share of a value, and by this share of how far the
# search has come down. Constraints have no such scale, and get an absolute tolerance.
_RELATIVE = 1e-4
_OF_THE_DESCENT = 1e-6
_OF_CONSTRAINTS = 1e-5


def difference_at_incumbent(objective: TracedObjective, stored: StoredSearch) -> str | None:
    """What the objective now gives at a stored incumbent, or `None` if that is the stored outcome.

    It makes one evaluation, of the first incumbent that has a value. The search must have no noise.
    """
    incumbent, runs = stored.run.incumbent, stored.run.status.ndim
    fitness = np.asarray(incumbent.outcome.fitness)
    is_front = fitness.ndim > runs
    has_value = np.isfinite(fitness).all(axis=-1) if is_front else np.isfinite(fitness)
    if not has_value.any():
        return None
    index = np.unravel_index(has_value.argmax(), has_value.shape)
    point, old = jax.tree.map(lambda x: x[index], (incumbent.point, incumbent.outcome))
    new = jax.jit(TracedObjective.outcome_at)(objective, point, old.aux.get("key"))

    seen = fitness[has_value] if is_front else np.append(stored.history[index], old.fitness)
    descent = np.ptp(seen if is_front else seen[np.isfinite(seen)], axis=0)
    if not np.allclose(new.fitness, old.fitness, _RELATIVE, _OF_THE_DESCENT * descent):
        return f"its best point had the fitness {old.fitness}, and now has {new.fitness}"
    constraints = None if new.constraints is None else old.constraints[: len(new.constraints)]
    if constraints is not None and not np.allclose(
        new.constraints, constraints, _RELATIVE, _OF_CONSTRAINTS, equal_nan=True
    ):
        return f"its best point had the constraints {constraints}, and now {new.constraints}"
    return None
