"""The restart strategies of `minimize`, as a list of population sizes to go through."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._core.config import Config
from catcma_jax._core.streams import Stream
from catcma_jax._kernels.fusion import vary_with
from catcma_jax._kernels.program import Program
from catcma_jax._kernels.record import Array, Record, static
from catcma_jax._space.declaration import Declaration
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

STRATEGIES = None, "fresh", "ipop", "auto"
MOST_EVALUATIONS = 2**31 - 1
HISTORY_LENGTH = 128
# IPOP compiles each population size by itself, and one that gets few generations is of no use.
_MOST_DOUBLINGS = 6
_LEAST_GENERATIONS = 50


class Stage(Record):
    """What the runs share while they have one population size. Only IPOP has several stages.

    Attributes:
        config: The configuration with that size.
        inits: From a key to what the variables' `init` functions draw, or `None` without any.
        bounds: If some `Float` is traced, it gives the configuration's true `reals` and `widest`.
            `with_own_bounds` puts those in.
        history_counts: `(HISTORY_LENGTH,)`, the counts of evaluations at which the best value is
            recorded. The last is the budget.
        restarts: How a finished run restarts within the stage: `"fresh"`, or `"auto"` as its
            run itself says. With `None` it stops, or waits for the next stage.
        least_evaluations: The smallest remaining budget that is worth another generation.
        recorded_rows: How many a compiled search's `Recording` has, or 0 without one.
    """

    config: Config
    inits: Program | None
    bounds: Program | None
    history_counts: Array
    restarts: str | None = static()
    least_evaluations: int = static()
    recorded_rows: int = static()

    def draw_inits(self, keys: jax.Array) -> Point | None:
        """What the `init` functions draw from each lane's `(2,)` key."""
        return None if self.inits is None else self.inits.over_lanes(keys)

    def with_own_bounds(self, like: jax.Array) -> "Stage":
        """The stage with each lane's traced bounds in its configuration. `like` is `()` int32."""
        if self.bounds is None:
            return self
        reals, widest = self.bounds.over_lanes(like)
        coordinates = self.config.coordinates.replace(reals=reals, widest=widest)
        return self.replace(config=self.config.replace(coordinates=coordinates), bounds=None)


def make_stages(
    config: Config, inits: Program | None, strategy: str | None, budget: int, jit: bool
) -> list[Stage]:
    """The stages of a restart strategy. A compiled search spends only whole generations."""
    counts = _history_counts(budget, config.population_size)
    configs = _doubling_populations(config, budget) if strategy == "ipop" else [config]
    restarts = [None] * (len(configs) - 1) + ["fresh" if strategy == "ipop" else strategy]
    return [
        Stage(each, inits, None, counts, how, each.population_size if jit else 1, 0)
        for each, how in zip(configs, restarts, strict=True)
    ]


def traced_inits(space: Space, varying: object) -> Program | None:
    """The variables' `init` functions as one program of a key, or `None` if there are none.

    Under `shard_map`, that key varies over the same devices as the arrays in `varying`.
    """
    if not space.has_inits():
        return None
    draw = functools.partial(space.inits, first=Stream.INITS)
    return Program.trace(draw, vary_with(np.zeros(2, np.uint32), varying))


def traced_bounds(variables: object, space: Space) -> Program | None:
    """`Stage.bounds`, for the user's own space and the checked one."""
    if not space.has_traced_floats:
        return None

    def parts(_: jax.Array) -> object:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            coordinates = Coordinates.of(space, Declaration(variables, space.dtype).traced_floats)
            coordinates = jax.tree.map(jnp.asarray, coordinates).without_lanes()
        return coordinates.reals, coordinates.widest

    return Program.trace(parts, np.int32(0))


def _doubling_populations(config: Config, budget: int) -> list[Config]:
    configs = [config]
    while len(configs) <= _MOST_DOUBLINGS:
        size = 2 * configs[-1].population_size
        if size * _LEAST_GENERATIONS > budget:
            break
        try:
            configs.append(config.replace(population_size=size).with_default_rates())
        except ValueError:  # past a limit of size
            break
    return configs


def _history_counts(budget: int, size: int) -> np.ndarray:
    """The ends of every generation at first, and then of ones in equal ratios up to the budget."""
    last, numbers = -(-budget // size), [1]
    for remaining in range(HISTORY_LENGTH - 1, 0, -1):
        by_ratio = round(numbers[-1] * (last / numbers[-1]) ** (1 / remaining))
        numbers.append(max(numbers[-1] + 1, by_ratio))
    return np.minimum(np.array(numbers) * size, budget).astype(np.int32)
