"""Every evaluation of a compiled search, as arrays of a fixed length."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._core.config import Config
from catcma_jax._core.outcome import Outcome, is_feasible
from catcma_jax._kernels.lanes import each_lane
from catcma_jax._kernels.record import Array, Fixed, Record
from catcma_jax._results.outcomes import OutcomeFormat, plain_outcome
from catcma_jax._results.summaries import is_concrete
from catcma_jax._results.trials import aux_columns, flat_record
from catcma_jax._space.point import Point, code_types
from catcma_jax._space.space import Space

UNUSED = -1  # the generation of a row that has no trial


class Recording(Record):
    """A row for each evaluation that a run's budget allows, in their order.

    Attributes:
        generation: `(rows,)`, that of each trial, or `UNUSED`.
        points: `(rows, ...)` codes.
        outcomes: `(rows, ...)`, with NaN values in unused rows. During a search the aux is named
            arrays, and in a result it is as the objective gave it.
    """

    generation: Array
    points: Point
    outcomes: Outcome

    @classmethod
    def blank(cls, config: Config, rows: int, aux: Mapping[str, jax.Array], lanes: int) -> Self:
        """One with every row unused. `aux` is that of an incumbent. This method has lanes."""

        def full(value: float, dtype: np.dtype, *shape: int) -> jax.Array | None:
            return jnp.full((rows, *shape, lanes), value, dtype) if all(shape) else None

        by_kind = zip(code_types(config.dtype), config.code_counts, strict=True)
        first = (0,) * len(config.incumbent_shape)
        outcomes = Outcome(
            fitness=full(np.nan, config.dtype, *config.fitness_shape),
            constraints=full(np.nan, config.dtype, config.constraints),
            aux={name: lax.broadcast(x[first], (rows,)) for name, x in aux.items()},
        )
        points = Point(*(full(0, dtype, count) for dtype, count in by_kind))
        return cls(jnp.full((rows, lanes), UNUSED, jnp.int32), points, outcomes)

    def with_generation(
        self, first: jax.Array, generation: jax.Array, points: Point, outcomes: Outcome
    ) -> Self:
        """With `(λ, ...)` trials from the `()` row `first` on. This method has lanes.

        A run that has stopped gives `UNUSED` as its `()` `generation`. It writes to the last λ
        rows, which must lie beyond the budget.
        """
        generations = lax.broadcast(generation, (len(outcomes.fitness),))
        plain = Outcome(outcomes.fitness, outcomes.constraints, outcomes.aux)
        new = type(self)(generations, points, plain)

        first = jnp.where(generation == UNUSED, len(self.generation) - len(generations), first)

        def of_one_run(old: jax.Array, rows: jax.Array, first: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(old, rows, first, 0)

        def written(old: jax.Array, rows: jax.Array) -> jax.Array:
            if len(first) == 1:  # which spares it a scatter
                return of_one_run(old, rows, first[0])
            return each_lane(of_one_run)(old, rows, first)

        return jax.tree.map(written, self, new)

    def first_rows(self, count: int) -> Self:
        """Its first so many rows. It has no lanes, and any axes of runs lead."""
        index = (slice(None),) * (self.generation.ndim - 1) + (slice(count),)
        return jax.tree.map(lambda x: x[index], self)

    def trials(
        self, space: Space, form: OutcomeFormat
    ) -> list[dict[str, Any]] | dict[str, Any] | None:
        """`Result.trials`: a flat dict for each trial, if any; in a trace, one dict of arrays."""
        if not is_concrete(*jax.tree.leaves(self)):
            return self._columns(space, form)
        rows = []
        for (*run, _), trial in self._each_trial(form):
            row: dict[str, Any] = {"run": run[0] if len(run) == 1 else tuple(run)} if run else {}
            row["generation"] = int(trial.generation)
            rows.append(row | flat_record(space, trial.points, trial.outcomes, has_all_params=True))
        return rows or None

    def plain_outcomes(self, form: OutcomeFormat) -> list[Outcome]:
        """The outcome of each trial, as a Python objective might have given it."""
        return [plain_outcome(x.outcomes, form.objectives > 1) for _, x in self._each_trial(form)]

    def _each_trial(self, form: OutcomeFormat) -> Iterator[tuple[list[int], Self]]:
        """The index and the NumPy arrays of each row that is used, generation by generation."""
        whole: Self = jax.tree.map(np.asarray, self)
        indices = np.argwhere(whole.generation != UNUSED)
        order = np.argsort(whole.generation[whole.generation != UNUSED], stable=True)
        for index in indices[order].tolist():
            trial = jax.tree.map(operator.itemgetter(tuple(index)), whole)
            own = trial.outcomes
            outcome = Outcome(own.fitness, form.named(own.constraints), unwrap_fixed(own.aux))
            yield index, trial.replace(outcomes=outcome)

    def _columns(self, space: Space, form: OutcomeFormat) -> dict[str, Any]:
        """An array for each column of the trials, with all rows."""
        fitness, constraints, aux = vars(self.outcomes).values()
        columns: dict[str, Any] = {"generation": self.generation}
        if form.objectives == 1:
            columns["fitness"] = fitness
        else:
            columns |= {f"fitness.{m}": fitness[..., m] for m in range(form.objectives)}
        if constraints is not None:
            columns["feasible"] = is_feasible(self.outcomes, axis=-1)
            names = enumerate(form.columns())
            columns |= {f"constraints.{name}": constraints[..., j] for j, name in names}
        values = space.values(self.points, self.generation.shape)
        columns |= dict(zip(space.columns, values, strict=True))
        of_aux = aux_columns(aux, convert=lambda leaf: leaf)
        return columns | {name: x for name, x in of_aux.items() if not isinstance(x, Fixed)}


def unwrap_fixed(aux: Any) -> Any:
    """A compiled search's aux, with each `Fixed` replaced by the object that it wraps."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, Fixed) else x,
        aux,
        is_leaf=lambda x: isinstance(x, Fixed),
    )
