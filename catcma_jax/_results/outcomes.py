"""Reading what an objective returns, traced or not, with advice for the usual mistakes."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._core.outcome import Outcome
from catcma_jax._numbers import is_tensor, unwrapped

_ARRAYS = np.ndarray | jax.Array


class FormatError(ValueError):
    """An objective has returned other counts of objectives or constraints than it had to."""


class OutcomeFormat(NamedTuple):
    """What every outcome of one objective consists of.

    Attributes:
        objectives: M.
        constraints: J.
        names: If the constraints are a dict, its sorted keys, each with its length or `None`.
    """

    objectives: int
    constraints: int
    names: tuple[tuple[str, int | None], ...] | None = None

    @classmethod
    def of(cls, outcome: Outcome, batch_rank: int = 0) -> "OutcomeFormat":
        """The format of an outcome that `read_outcome` gave."""

        def length(x: Any) -> int | None:
            shape = (len(x),) if isinstance(x, list) else getattr(x, "shape", ())[batch_rank:]
            return shape[0] if shape else None

        objectives, given = length(outcome.fitness) or 1, outcome.constraints
        if not isinstance(given, dict):
            return cls(objectives, length(given) or 0)
        names = tuple((name, length(x)) for name, x in given.items())
        return cls(objectives, sum(size or 1 for _, size in names), names)

    def check(self, other: "OutcomeFormat", before: str) -> None:
        """Raise `FormatError` if `other` differs. `before` says where this one came from."""
        for what, own, theirs in zip(("objectives", "constraints"), self, other, strict=False):
            if own != theirs:
                raise FormatError(
                    f"The number of {what} has changed: the objective returned {theirs}, but"
                    f" {before} {own}. It must return as many each time, or a bare NaN to fail."
                )
        if self.names != other.names:
            old, new = (x.names and dict(x.names) for x in (self, other))
            raise FormatError(
                f"The constraints' names or lengths have changed, from {old} to {new}."
            )

    def check_declared(self, counts: Mapping[str, int]) -> None:
        """Raise `FormatError` unless it has the `objectives` and `constraints` that are given."""
        self._replace(**counts).check(self, "the arguments say")  # type: ignore[arg-type]

    def columns(self) -> list[str]:
        """What follows `constraints.` in a table's column for each constraint, in their order."""
        if self.names is None:
            return list(map(str, range(self.constraints)))
        return [
            f"{name}.{index}" if size else name
            for name, size in self.names
            for index in range(size or 1)
        ]

    def has_columns_of(self, other: "OutcomeFormat") -> bool:
        """Whether a table could not tell outcomes of the two formats apart."""
        return (self.objectives, sorted(self.columns())) == (
            other.objectives,
            sorted(other.columns()),
        )

    def renamed(self, outcome: Outcome) -> Outcome:
        """A plain outcome in this format if it has the same columns, and otherwise as it is."""
        own = OutcomeFormat.of(outcome)
        if own == self or not self.has_columns_of(own):
            return outcome
        by_column = dict(zip(own.columns(), flat_constraints(outcome.constraints), strict=True))
        named = self.named(np.array([by_column[column] for column in self.columns()]))
        return outcome.replace(constraints=jax.tree.map(lambda x: x.tolist(), named))

    def named(self, flat: Any) -> Any:
        """`(..., J)` constraints as a dict, if that is how they were given.

        Any further ones are the guides of a `where`, and are dropped.
        """
        if flat is None or not self.constraints:
            return None
        if self.names is None:
            return flat[..., : self.constraints]
        ends = np.cumsum([size or 1 for _, size in self.names]).tolist()
        return {
            name: flat[..., end - size : end] if size else flat[..., end - 1][()]
            for (name, size), end in zip(self.names, ends, strict=True)
        }


def read_outcome(value: Any, batch: tuple[int, ...], is_multi_objective: bool) -> Outcome:
    """What an objective returned, as an `Outcome` of checked numbers.

    Args:
        value: A number, several, or an `Outcome`. It may be traced.
        batch: The leading axes that its values must have: `()`, or `(count,)` with `batched=True`.
        is_multi_objective: Whether the fitness must have a last axis of two or more.

    Returns:
        An outcome whose constraints are `None`, an array `(*batch, J)`, or a sorted dict of arrays.
    """
    given = value if isinstance(value, Outcome) else Outcome(value)
    fitness = (_objectives if is_multi_objective else _fitness)(unwrapped(given.fitness), batch)
    constraints = given.constraints
    if isinstance(constraints, Mapping):
        if not all(isinstance(name, str) for name in constraints):
            raise TypeError(f"The names of constraints must be strings, not {list(constraints)}.")
        named = {k: _constraints(constraints[k], batch, f"[{k!r}]") for k in sorted(constraints)}
        constraints = {name: x for name, x in named.items() if x.size} or None
    elif constraints is not None:
        constraints = _constraints(constraints, batch, "").reshape(*batch, -1)
        constraints = constraints if constraints.size else None
    return Outcome(fitness, constraints, given.aux)


def plain_outcome(value: object, is_multi_objective: bool) -> Outcome:
    """`read_outcome` for one point, with Python floats and lists, and with a copy of the aux."""
    if type(value) is float and not is_multi_objective:  # the usual case, made quick
        return Outcome(value)
    outcome = read_outcome(value, (), is_multi_objective)
    fitness, constraints, aux = outcome.fitness, outcome.constraints, outcome.aux
    if type(fitness) is not float or constraints is not None:
        if _checks.is_traced((fitness, constraints)):
            raise TypeError("Trials need plain values: search outside jit, vmap and grad.")
        fitness = fitness.tolist() if getattr(fitness, "ndim", 0) else float(fitness)
        constraints = jax.tree.map(lambda x: x.tolist(), constraints)
    return Outcome(fitness, constraints, _detached(aux))


def flat_constraints(constraints: Any, batch: tuple[int, ...] = ()) -> Any:
    """The `(*batch, J)` array of constraints that `read_outcome` gave."""
    if not isinstance(constraints, dict):
        return constraints
    xp: Any = jnp if _checks.is_traced(constraints) else np
    return xp.concatenate([xp.reshape(x, (*batch, -1)) for x in constraints.values()], axis=-1)


def flat_values(outcome: Outcome, objectives: int, constraints: int) -> list[float]:
    """A plain outcome's objectives and then its constraints. A bare failure stands for them all."""
    fitness = outcome.fitness
    values = [fitness] * objectives if type(fitness) is float else list(fitness)
    if constraints:
        is_bare = outcome.constraints is None
        values += [np.nan] * constraints if is_bare else [*flat_constraints(outcome.constraints)]
    return values


def is_bare_failure(outcome: Outcome) -> bool:
    """Whether a plain outcome is one NaN or +inf alone, which suits any format."""
    is_bare = outcome.constraints is None and isinstance(outcome.fitness, float)
    return is_bare and not outcome.fitness < math.inf


def _detached(aux: Any, above: tuple[int, ...] = ()) -> Any:
    """A copy of an aux's containers and arrays, since the objective may fill the same ones again.

    `above` has the `id` of each container around it.
    """
    if isinstance(aux, np.ndarray):
        return aux.copy()
    if is_tensor(aux):
        return aux.detach().clone()
    if id(aux) in above:  # it holds itself
        return aux
    above = *above, id(aux)
    if isinstance(aux, dict):  # in the user's order, which JAX would sort
        own = copy.copy(aux)
        for name, x in aux.items():
            own[name] = _detached(x, above)
        return own
    structure: Any
    children, structure = jax.tree.flatten(aux, lambda x: x is not aux)
    return structure.unflatten([x if x is aux else _detached(x, above) for x in children])


def _fitness(fitness: Any, batch: tuple[int, ...]) -> Any:
    """One real number for each point of the batch, or an error that says what to return."""
    if type(fitness) is float and not batch:
        return fitness
    is_listed = isinstance(fitness, list | tuple)
    shape = (len(fitness),) if is_listed else tuple(getattr(fitness, "shape", ()))
    if shape != batch:
        advice = " To minimise several objectives at once, use cc.pareto or Study(objectives=M)."
        if batch:
            raise ValueError(
                f"With batched=True the objective must return shape {batch}, a number for each"
                f" point, but returned shape {shape}.{advice * (len(shape) > 1)}"
            )
        raise ValueError(
            f"The objective must return a scalar for one point, but returned shape {shape}."
            " Reduce it to one number, with sum or mean for instance. Metrics go in"
            f" cc.Outcome(fitness, aux=metrics).{advice}"
        )
    if is_listed:
        return [_fitness(each, ()) for each in fitness]
    kind = getattr(getattr(fitness, "dtype", None), "kind", "f")
    if kind in "cUS" or isinstance(fitness, str) or not (batch or hasattr(fitness, "__float__")):
        raise TypeError(
            f"The objective must return a real number (NaN for a failure), not {fitness!r}."
        )
    return fitness


def _objectives(fitness: Any, batch: tuple[int, ...]) -> Any:
    """`(*batch, M)` objectives; or for one point, a bare NaN or +inf that stands for them all."""
    values = _numbers(fitness, batch, "The objectives")
    if not values.ndim and isinstance(values, np.ndarray) and not values < np.inf:
        return values
    if values.shape[:-1] != batch or values.ndim == len(batch) or values.shape[-1] < 2:
        raise FormatError(
            f"pareto needs two or more objectives, of shape ({''.join(f'{n}, ' for n in batch)}M),"
            f" but the objective returned shape {values.shape}. For one, use cc.minimize."
        )
    return values


def _constraints(given: Any, batch: tuple[int, ...], path: str) -> Any:
    """Constraint values of shape `batch` or `(*batch, count)`. `path` names them in errors."""
    given = unwrapped(given)
    if any(
        isinstance(x, bool) or str(getattr(x, "dtype", "")) == "bool"
        for x in jax.tree.leaves(given)
    ):
        raise TypeError(
            f"constraints{path} has True or False, but a constraint is a number that is met at or"
            " below 0. For x <= limit, give x - limit."
        )
    values = _numbers(given, batch, f"constraints{path}", may_be_ragged=True)
    if not values.size:
        return np.zeros((*batch, 0))
    if values.shape[: len(batch)] != batch:
        raise ValueError(
            f"With batched=True, constraints{path} needs a leading axis of {batch[0]}, one for each"
            f" point, but has shape {values.shape}."
        )
    return values if values.shape == batch else values.reshape(*batch, -1)


def _numbers(given: Any, batch: tuple[int, ...], name: str, may_be_ragged: bool = False) -> Any:
    """Real numbers as one float array, whose leading axes are `batch`.

    In a batch, a sequence of arrays is read as columns. If it `may_be_ragged`, those may be blocks
    of different widths. `name` stands for the numbers in errors.
    """
    xp: Any = jnp if _checks.is_traced(given) else np
    try:
        is_listed = isinstance(given, Sequence) and not isinstance(given, str)
        if is_listed and given and (not batch or all(isinstance(x, _ARRAYS) for x in given)):
            parts = [_numbers(x, batch, name, may_be_ragged) for x in given]
            if any(x.shape[: len(batch)] != batch for x in parts):
                raise ValueError
            if may_be_ragged:
                return xp.concatenate([x.reshape(*batch, -1) for x in parts], axis=-1)
            return xp.stack(parts, axis=len(batch))
        values = xp.asarray(given)
        if values.dtype.kind in "cUS" or (values.dtype == object and None in values):
            raise TypeError
        return values.astype(float)
    except (TypeError, ValueError):
        each = f", or arrays of {batch[0]} with a number for each point" if batch else ""
        raise TypeError(f"{name} must be real numbers{each}, not {given!r}.") from None
