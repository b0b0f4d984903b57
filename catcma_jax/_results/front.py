"""What `pareto` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Array, Record, static
from catcma_jax._pareto.archive import Archive
from catcma_jax._results.outcomes import OutcomeFormat
from catcma_jax._results.recording import Recording, unwrap_fixed
from catcma_jax._results.result import stack_auxes
from catcma_jax._results.state import ParetoState, baseline_of, to_run
from catcma_jax._results.summaries import is_concrete, status_summary, summary
from catcma_jax._results.trials import TrialsSoFar, flat_record
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space


class Front(Record):
    """The undominated feasible points that were found, by rising first objective.

    P is their number. In a trace, or with a leading axis for runs, it is `front_size`, and `valid`
    marks the rows in use.

    Attributes:
        evaluations: `()`, how many were spent.
        status: `()`, why the search stopped. It compares with `Status`.
        state: The optimiser's last state.
    """

    evaluations: jax.Array
    status: jax.Array
    state: ParetoState
    # Of a compiled search: each variable's values in all the rows, their aux, and any trials.
    _values: list[jax.Array] | None
    _aux: Any
    _recording: Recording | None
    _space: Space = static()
    _format: OutcomeFormat = static()
    _trials: TrialsSoFar | None = static()

    @property
    def params(self) -> Any:
        """The points, in the form that the objective receives, with a leading axis `(P,)`."""
        if self._trials is None:
            return self._space.params(self._in_use(self._values))
        points = self._in_use(self._archive.point)
        return self._space.params(self._space.plain(points, np.shape(self.valid)))

    @property
    def fitness(self) -> jax.Array:
        """`(P, M)`, their objectives. A row that is not in use has +inf.

        With noise they are unbiased means, by which one row may seem to dominate another.
        """
        return self._in_use(self._fitness)

    @property
    def valid(self) -> jax.Array:
        """`(P,)`, which rows are in use."""
        return self.fitness[..., 0] < np.inf

    @property
    def constraints(self) -> Any:
        """Theirs, `(P, J)` or a dict as it was given; or `None`."""
        return self._format.named(self._in_use(self._archive.outcome.constraints))

    @property
    def aux(self) -> Any:
        """The points' aux, with a leading axis `(P,)`, or `None`.

        With `runs` and `jit=False`, it is a list with one such entry for each run.
        """
        if self._trials is None:
            return unwrap_fixed(self._in_use(self._aux))
        valid = np.atleast_2d(self._archive.outcome.fitness[..., 0] < np.inf)
        pairs: Any = zip(self._trials.auxes, valid.sum(axis=1), strict=True)
        by_run = [stack_auxes(auxes[:count]) if count else None for auxes, count in pairs]
        return by_run if self._has_runs and any(x is not None for x in by_run) else by_run[0]

    @property
    def trials(self) -> list[dict[str, Any]] | dict[str, Any] | None:
        """Every evaluation in order, as in `Result.trials`."""
        if self._recording is not None:
            return self._recording.trials(self._space, self._format)
        return None if self._trials is None else self._trials.rows(self._space, self._has_runs)

    def to_records(self) -> list[dict[str, Any]]:
        """One flat dict for each point, as `pandas.DataFrame` takes them.

        The keys are `fitness.0` and so on, `params.<name>`, `constraints.<name>`, `aux.<name>` and,
        with runs, `run`.
        """
        known: Front = jax.tree.map(np.asarray, self)
        archive, records = known._archive, []
        outcomes = archive.outcome.replace(fitness=known._fitness)
        for index in map(tuple, np.argwhere(archive.outcome.fitness[..., 0] < np.inf).tolist()):
            point, outcome, aux = _at(index, (archive.point, outcomes, known._aux))
            if self._trials is not None:
                aux = self._trials.auxes[index[0] if self._has_runs else 0][index[-1]]  # type: ignore[index]
            run = {"run": index[0] if len(index) == 2 else index[:-1]} if self._has_runs else {}
            outcome = outcome.replace(
                constraints=self._format.named(outcome.constraints), aux=unwrap_fixed(aux)
            )
            records.append(run | flat_record(self._space, Point(*point), outcome))
        return records

    @property
    def _archive(self) -> Archive:
        archive = to_run(self.state, lanes=False).incumbent
        if self._trials is None or self._trials.points is None:
            return archive
        return archive.replace(point=self._trials.points)

    @property
    def _fitness(self) -> Array:
        """The objectives of all the archive's rows, as they were told."""
        held = self._archive.outcome.fitness
        if (baseline := baseline_of(self.state)) is None:
            return held
        return baseline.shown(jnp if isinstance(held, jax.Array) else np, held)

    @property
    def _has_runs(self) -> bool:
        return np.ndim(self.status) > 0

    def _in_use(self, rows: Any) -> Any:
        """A pytree of `(P, ...)` rows without the unused ones, if their number can be known."""
        fitness = self._archive.outcome.fitness
        if self._has_runs or not is_concrete(fitness):
            return rows
        count = int((np.asarray(fitness)[:, 0] < np.inf).sum())
        return jax.tree.map(lambda x: x[:count], rows)

    def __repr__(self) -> str:
        if not is_concrete(self.evaluations, self.status, *jax.tree.leaves(self.state)):
            return f"Front(evaluations={self.evaluations!r}, ...)"
        fitness = np.asarray(self._fitness)
        valid = fitness[..., 0] < np.inf
        is_infeasible = self._format.constraints and not valid.any(axis=-1).all()
        lines = {
            "status": status_summary(self.status),
            "evaluations": summary(self.evaluations),
            "points": summary(valid.sum(axis=-1)) + " (none was feasible)" * bool(is_infeasible),
        }
        if valid.any():
            lines |= {f"fitness.{m}": summary(x) for m, x in enumerate(fitness[valid].T)}
        title = f"Front of {np.size(self.status):,} runs" if self._has_runs else "Front"
        return "\n".join([title, *(f"  {name:13}{text}" for name, text in lines.items())])


def _at(index: tuple[int, ...], tree: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)
