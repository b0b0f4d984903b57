"""What `minimize` returns."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._constraints import violation
from catcma_jax._constraints.ranker import LagrangianRanker
from catcma_jax._core.outcome import Outcome
from catcma_jax._core.termination import Status
from catcma_jax._kernels.record import Record, static
from catcma_jax._noise.constrained import NoisyLagrangianRanker
from catcma_jax._numbers import unwrapped
from catcma_jax._results.outcomes import OutcomeFormat
from catcma_jax._results.recording import Recording, unwrap_fixed
from catcma_jax._results.state import AnyState, State, to_run
from catcma_jax._results.summaries import feasible_summary, is_concrete, status_summary, summary
from catcma_jax._results.trials import TrialsSoFar, as_lists, flat_record
from catcma_jax._space.choice import Choice, pick
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space


class Snapshot(NamedTuple):
    """The arrays of a search, for a result or a checkpoint. With `runs`, that axis leads.

    Attributes:
        state: The optimiser's.
        status: `()`, why the search stopped.
        history_counts: `(128,)` counts of evaluations.
        history: `(128,)`, the best feasible value at each.
        aux: The incumbent's aux, as named arrays.
        recording: The trials of a compiled search, if it keeps them.
    """

    state: AnyState
    status: jax.Array
    history_counts: jax.Array
    history: jax.Array
    aux: dict[str, jax.Array]
    recording: Recording | None


class History(Record):
    """The best feasible value so far, at 128 moments that lie ever further apart.

    Attributes:
        evaluations: `(128,)`, never falling. The last count repeats after a run has stopped.
        fitness: `(128,)`, never rising, unless it is the estimate of a noisy search.
    """

    evaluations: jax.Array
    fitness: jax.Array


class Result(Record):
    """The outcome of `minimize`. With `runs=N`, every field has a leading axis N.

    Attributes:
        fitness: `()`, the value of `params`.
        evaluations: `()`, how many were spent when the run stopped.
        status: `()`, why it stopped. It compares with `Status`.
        history: The best value so far against evaluations.
        state: The optimiser's last state.
    """

    fitness: jax.Array
    evaluations: jax.Array
    status: jax.Array
    history: History
    state: State
    # Of a compiled search: the incumbent's value for each variable, its aux, and any trials.
    _values: list[jax.Array] | None
    _aux: Any
    _recording: Recording | None
    _space: Space = static()
    _format: OutcomeFormat = static()
    _trials: TrialsSoFar | None = static()

    @property
    def params(self) -> Any:
        """The best point, in the form that the objective receives."""
        if self._trials is None:
            return self._space.params(self._values or ())
        return self._space.params(self._space.plain(self._best_codes(), np.shape(self.fitness)))

    @property
    def feasible(self) -> jax.Array:
        """`()`, whether `params` meets every constraint. If not, it is the least violating."""
        return self.state.feasible

    @property
    def constraints(self) -> Any:
        """The constraint values at `params`, as `(J,)` or the dict that was given; or `None`."""
        return self._format.named(to_run(self.state, lanes=False).incumbent.outcome.constraints)

    @property
    def aux(self) -> Any:
        """The aux of the `Outcome` at `params`, or `None`."""
        if self._trials is None:
            return unwrap_fixed(self._aux)
        auxes = self._trials.auxes
        return stack_auxes(auxes) if np.ndim(self.fitness) else auxes[0]

    @property
    def trials(self) -> list[dict[str, Any]] | dict[str, Any] | None:
        """Every evaluation in order, as `pandas.DataFrame` takes them; or without a record `None`.

        The keys are `generation`, `fitness`, `params.<name>` and `aux.<name>`; with
        constraints, `feasible` and `constraints.<name>`; with `runs`, `run`; and with `workers`,
        `timeout` or `catch`, `seconds` and `error`.

        In a trace it is one dict with those keys, of arrays with a row for each evaluation of the
        budget. A row that was not used has the generation −1, and a NaN fitness.
        """
        if self._recording is not None:
            return self._recording.trials(self._space, self._format)
        trials = self._trials
        return None if trials is None else trials.rows(self._space, np.ndim(self.fitness) > 0)

    def best(self) -> "Result":
        """The result of the best run. A single run is its own best."""
        shape = np.shape(self.fitness)
        if not shape:
            return self
        xp = np if isinstance(self.fitness, np.ndarray) else jnp
        run, keys = to_run(self.state, lanes=False), [self.fitness.ravel()]
        if isinstance(run.ranker, LagrangianRanker | NoisyLagrangianRanker):
            scales, constraints = (
                x.reshape(len(keys[0]), -1).T
                for x in (run.ranker.lagrangian.scales, run.incumbent.outcome.constraints)
            )
            keys.append(violation.size(scales.max(axis=1, keepdims=True), constraints, xp))
        index = xp.unravel_index(xp.lexsort(keys)[0], shape)
        result = jax.tree.map(lambda x: x[index], self)
        if (trials := self._trials) is None:
            return result
        best = int(index[0])
        return result.replace(
            _trials=dataclasses.replace(trials, run=best, auxes=[trials.auxes[best]])
        )

    def to_dict(self) -> dict[str, Any]:
        """`params`, `fitness`, `evaluations`, `status` and any `aux` as plain values, for JSON.

        With constraints it has `feasible` and `constraints` too.
        A choice other than a number or `None` appears as its name, and a branch as
        `{name: params}`. With `runs`, each value is a list.
        """
        aux = jax.tree.map(_listed, self.aux, is_leaf=lambda x: isinstance(x, Choice))
        values = self._space.json(self._best_codes(), np.shape(self.fitness))
        params = {"params": self._space.params(values)}
        others = {"constraints": jax.tree.map(_listed, self.constraints), "aux": aux}
        return params | self._columns() | {name: x for name, x in others.items() if x is not None}

    def to_records(self) -> list[dict[str, Any]]:
        """One flat dict for each run, as `pandas.DataFrame` takes them."""
        figures, codes, records = self._columns(), self._best_codes(), []
        constraints = jax.tree.map(np.asarray, self.constraints)
        for index in np.ndindex(np.shape(self.fitness)):
            point, own = jax.tree.map(operator.itemgetter(index), (codes, constraints))
            row = {name: _element(values, index) for name, values in figures.items()}
            outcome = Outcome(row["fitness"], own, self._aux_of(index))
            records.append(row | flat_record(self._space, point, outcome))
        return records

    def _aux_of(self, index: tuple[int, ...]) -> Any:
        """The aux of the run at an index, which is `()` for a single run."""
        if self._trials is not None:
            return self._trials.auxes[index[0] if index else 0]
        return self.replace(_aux=jax.tree.map(lambda x: np.asarray(x)[index], self._aux)).aux

    def _best_codes(self) -> Point:
        if self._trials is not None and self._trials.points is not None:
            return self._trials.points
        return to_run(jax.tree.map(np.asarray, self.state), lanes=False).incumbent.point

    def _columns(self) -> dict[str, Any]:
        """The fields that are one number or name for each run, as plain values."""
        return {
            "fitness": np.asarray(self.fitness).tolist(),
            "evaluations": np.asarray(self.evaluations).tolist(),
            "status": pick([status.name for status in Status], np.asarray(self.status)),
        } | ({"feasible": np.asarray(self.feasible).tolist()} if self._shows_feasible else {})

    @property
    def _shows_feasible(self) -> bool:
        """Whether it has constraints, or a run that found no legal point."""
        return bool(self._format.constraints or not np.all(self.feasible))

    def __repr__(self) -> str:
        if not is_concrete(self.fitness, self.status):
            return f"Result(fitness={self.fitness!r}, ...)"
        lines = {"status": status_summary(self.status), "fitness": summary(self.fitness)}
        if np.ndim(self.fitness):
            lines["fitness"] += f" (median {np.median(np.asarray(self.fitness)):.6g})"
        if self._shows_feasible:
            lines["feasible"] = feasible_summary(np.asarray(self.feasible))
            if self._format.constraints and not np.any(self.feasible):
                lines["feasible"] += " (these params are the least violating)"
        lines["evaluations"] = summary(self.evaluations)
        named = self._space.shown(self.best()._best_codes()).items()
        values = [f"{name} = {_short(x)}" for name, x in named]
        values[12:] = [f"… {len(values) - 12:,} more"] * (len(values) > 12)
        lines["best params" if np.ndim(self.fitness) else "params"] = f"\n{'':15}".join(values)
        title = f"Result of {np.size(self.fitness):,} runs" if np.ndim(self.fitness) else "Result"
        return "\n".join([title, *(f"  {name:13}{text}" for name, text in lines.items())])


def trial_outcomes(result: Any) -> list[Outcome]:
    """The outcome of each row of a `Result`'s or a `Front`'s `trials`, as the objective gave it."""
    if result._recording is not None:
        return result._recording.plain_outcomes(result._format)
    return [trial.outcome for trial in result._trials]


def space_of(result: Result) -> Space:
    """The checked space that a result is of."""
    return result._space


def _listed(leaf: Any) -> Any:
    return leaf.name if isinstance(leaf, Choice) else as_lists(leaf)


def stack_auxes(auxes: list[Any]) -> Any:
    """Several auxes as one pytree with a leading axis; or as they are, if they differ."""

    def stack(*leaves: Any) -> Any:
        numbers = int | float | np.ndarray | np.generic | jax.Array
        are_numbers = all(isinstance(x, numbers) for x in leaves)
        return np.stack(unwrapped(leaves)) if are_numbers else list(leaves)  # type: ignore[call-overload]

    try:
        return (
            jax.tree.map(stack, *auxes)
            if len({jax.tree.structure(x) for x in auxes}) == 1
            else auxes
        )
    except ValueError:
        return auxes


def _element(nested: Any, index: tuple[int, ...]) -> Any:
    return _element(nested[index[0]], index[1:]) if index else nested


def _short(value: Any) -> str:
    """A value for the `repr`, with few digits and long lists cut off."""
    if not isinstance(value, list):
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    most = 2 if isinstance(value[0], list) else 8
    return f"[{', '.join(map(_short, value[:most]))}{', …' * (len(value) > most)}]"
