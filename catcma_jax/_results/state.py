"""What callers of `ask` and `tell` get: a run and a draw, packed and without lanes."""

from types import ModuleType
from typing import Any, NoReturn, Self, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax import _checks
from catcma_jax._configuration.signature import first_difference, signature
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.generation import Draw
from catcma_jax._core.outcome import is_feasible
from catcma_jax._core.run import BaseRun, Run
from catcma_jax._distributions.covariance import Diagonal, Eigenbasis
from catcma_jax._distributions.factor import Factor
from catcma_jax._distributions.low_rank import LowRank
from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels.packing import Packed, pack
from catcma_jax._kernels.record import Record, static
from catcma_jax._pareto.run import MultiObjectiveRun
from catcma_jax._results.baseline import Baseline
from catcma_jax._results.summaries import feasible_summary, is_concrete, status_summary, summary
from catcma_jax._space.space import Space

# The fields of a run that are a state's own attributes. The others are packed.
_SHOWN = "generation", "evaluations", "status", "rates"
_UNCHANGED = "rates", "_baseline", "_signature"  # by a generation, and by a restart
_REPLACEABLE = {*_SHOWN, "mean", "sigma", "_packed", "_baseline", "_signature"}
_INSTEAD_OF_REPLACING = {
    "best_fitness": "To drop the best point, use opt.forget(state).",
    "covariance": "Give each variable its sigma, or use opt.forget(state, spread=…).",
    "probabilities": "Give a Categorical its probabilities, or give a start to opt.init.",
}


class State(Record):
    """A whole run, as an immutable pytree of arrays. Under `vmap` each gains a run axis.

    Attributes:
        generation: `()`, how often `tell` was called, restarts included.
        evaluations: `()`, how many values were told.
        best_fitness: `()`, that of the best point, feasible or not; +inf before there is one.
        status: `()`, which compares with `Status`. It is advice: a finished run can go on.
        rates: The learning rates and margins. Sweep them with `replace`.
    """

    generation: jax.Array
    evaluations: jax.Array
    best_fitness: jax.Array
    status: jax.Array
    rates: Rates
    _packed: Packed
    _baseline: Baseline | None
    _signature: str = static()

    def replace(self, **changes: Any) -> Self:
        """A copy with other `rates`, or with another `mean` or `sigma` in search coordinates."""
        for name in changes.keys() - _REPLACEABLE:
            advice = _INSTEAD_OF_REPLACING.get(name, "")
            raise TypeError(f"A State can replace rates, mean and sigma, but not {name}. {advice}")
        of_gaussian = {name: changes.pop(name) for name in changes.keys() & {"mean", "sigma"}}
        if of_gaussian:
            changes["_packed"] = self._packed_with(of_gaussian)
        return super().replace(**changes)

    @property
    def feasible(self) -> jax.Array:
        """`()`, whether the best point meets every constraint, and is legal under `where`."""
        run = self._packed.unpack(lanes=False)
        feasible = is_feasible(run.incumbent.outcome, axis=-1)
        if run.has_legal_point is not None:
            feasible &= run.has_legal_point > 0
        return self._xp.broadcast_to(feasible, self.status.shape)[()]

    @property
    def mean(self) -> jax.Array:
        """m in search coordinates, `(n,)`. The reals come first, then integers and ordinals."""
        g = self._distribution.gaussian
        return self._empty(1) if g is None else g.mean

    @property
    def sigma(self) -> jax.Array:
        """The step size σ, `()`."""
        g = self._distribution.gaussian
        return self._xp.ones_like(self.best_fitness) if g is None else g.sigma

    @property
    def covariance(self) -> jax.Array:
        """C, `(n, n)`, or its diagonal `(n,)` if it is not full. Samples have σ² C."""
        g = self._distribution.gaussian
        if g is None:
            return self._empty(2)
        xp, c = self._xp, g.covariance
        options = {"precision": lax.Precision.HIGHEST} if xp is jnp else {}
        if isinstance(c, Factor):
            factor = c.factor * (xp.sqrt(c.matrix) * g.scaling)[..., None, :]
            matrix = xp.matmul(factor.mT, factor, **options)
        elif isinstance(c, Eigenbasis):
            axes = c.axes * g.scaling[..., None, :]
            matrix = xp.matmul(axes.mT, xp.matmul(c.matrix, axes, **options), **options)
        else:
            return g.scaling * c.matrix * _low_rank_factors(c) * g.scaling
        # The product's rounding must not turn a tiny eigenvalue negative.
        n = matrix.shape[-1]
        lift = 1 + 2 * n * np.finfo(matrix.dtype).eps * np.eye(n, dtype=matrix.dtype)
        return (matrix + matrix.mT) / 2 * np.broadcast_to(lift, matrix.shape)

    @property
    def probabilities(self) -> jax.Array:
        """q, `(N_ca, max K)`, padded with zeros."""
        c = self._distribution.categories
        if c is None:
            return self._empty(2)
        cells = np.full((len(c.table.heights), max(c.table.heights)), -1)
        cells[c.table.column, c.table.row] = np.arange(len(c.table.row))
        q = c.q[..., cells]
        return self._xp.where(np.broadcast_to(cells >= 0, q.shape), q, 0)

    @property
    def _distribution(self) -> Distribution:
        return self._packed.unpack(lanes=False).distribution

    @property
    def _xp(self) -> ModuleType:
        """`jax.numpy`, or NumPy for the float64 state of `jit=False`, which JAX would round."""
        return jnp if isinstance(self.best_fitness, jax.Array) else np

    def _packed_with(self, fields: dict[str, object]) -> Packed:
        """The packed run, with these values of the caller's as fields of its Gaussian."""
        run = self._packed.unpack(lanes=False)
        if (g := run.distribution.gaussian) is None:
            raise ValueError(f"A space without reals or integers has no {min(fields)}.")
        for name, value in fields.items():
            old = getattr(g, name)
            new = self._xp.asarray(value, old.dtype)
            if new.shape != old.shape[old.ndim - new.ndim :]:
                raise ValueError(f"{name} must have the shape {old.shape}, but has {new.shape}.")
            least = 0 if name == "sigma" else -np.inf
            given = np.asarray(1.0 if _checks.is_traced(value) else value)
            if not np.all((least < given) & (given < np.inf)):
                raise ValueError(f"{name} must be finite and above {least}, not {value}.")
            g = g.replace(**{name: self._xp.broadcast_to(new, old.shape)})
        run = run.replace(distribution=run.distribution.replace(gaussian=g))
        return pack(run, self.status.shape)

    def _empty(self, rank: int) -> jax.Array:
        return self._xp.zeros(self.best_fitness.shape + (0,) * rank, self.best_fitness.dtype)

    def __repr__(self) -> str:
        if not is_concrete(self.status, self.best_fitness, self.generation):
            return f"State(generation={self.generation!r}, ...)"
        fields = {
            "generation": summary(self.generation),
            "evaluations": summary(self.evaluations),
            "best_fitness": summary(self.best_fitness),
            "sigma": summary(self.sigma),
            "status": status_summary(self.status),
        }
        if not np.all(self.feasible):
            fields["feasible"] = feasible_summary(self.feasible)
        return _described(self, fields)


class ParetoState(Record):
    """A whole search for a front, as an immutable pytree. Its fields are as in `State`."""

    generation: jax.Array
    evaluations: jax.Array
    status: jax.Array
    rates: Rates
    _packed: Packed
    _baseline: Baseline | None
    _signature: str = static()

    def __repr__(self) -> str:
        if not is_concrete(self.generation, self.evaluations):
            return f"ParetoState(generation={self.generation!r}, ...)"
        return _described(self, {x: summary(vars(self)[x]) for x in ("generation", "evaluations")})


def _described(state: State | ParetoState, fields: dict[str, str]) -> str:
    """The `repr` of a state, from the texts of its fields."""
    runs = [f"{np.size(state.status):,} runs"] * bool(np.ndim(state.status))
    return f"{type(state).__name__}({', '.join(runs + [f'{k}={x}' for k, x in fields.items()])})"


class Population(Record):
    """One generation's points. Every leaf has the leading axis λ, and may be permuted along it."""

    _values: list[jax.Array]
    _draw: Draw
    _space: Space = static()

    @property
    def params(self) -> Any:
        """The space, with `(λ, *shape)` values in the place of its variables.

        To evaluate other points than these, make a new population with `CatCMA.encode`.
        """
        return self._space.params(self._values, as_declared=False)

    def replace(self, **changes: Any) -> NoReturn:
        """Refuse: `tell` would learn from the points that were drawn, not from the new ones."""
        raise TypeError("To tell other points than those asked, use opt.encode(state, params).")

    def __repr__(self) -> str:
        return f"Population(params={self.params!r})"


def _low_rank_factors(covariance: Diagonal) -> jax.Array | int:
    """`(..., n)`, by how much the directions of a low-rank C multiply each variance."""
    if not isinstance(covariance, LowRank):
        return 1
    return 1 + (covariance.gains[..., None] * covariance.directions**2).sum(axis=-2)


AnyState = State | ParetoState
_State = TypeVar("_State", bound=AnyState)


@overload
def to_state(run: Run, runs: tuple[int, ...] | None = None) -> State: ...
@overload
def to_state(run: BaseRun, runs: tuple[int, ...] | None = None) -> AnyState: ...
def to_state(run: BaseRun, runs: tuple[int, ...] | None = None) -> AnyState:
    """Pack a run that has lanes, or else one with the leading axes `runs`.

    The state has yet to be `signed`. So spaces of one shape share the compiled code that makes it.
    In float32 it also needs `with_baseline`.
    """
    shown = {name: getattr(run, name) for name in _SHOWN}
    hidden = run.replace(**dict.fromkeys(shown), incumbent=run.incumbent.with_aux(None))
    private: dict[str, Any] = {"_packed": pack(hidden, runs), "_baseline": None, "_signature": ""}
    if isinstance(run, MultiObjectiveRun):
        return ParetoState(**shown, **private)
    return State(**shown, best_fitness=run.incumbent.outcome.fitness, **private)


@overload
def to_run(state: State, lanes: bool = True) -> Run: ...
@overload
def to_run(state: ParetoState, lanes: bool = True) -> MultiObjectiveRun: ...
def to_run(state: AnyState, lanes: bool = True) -> BaseRun:
    """Unpack a state whose arrays have `lanes`, or else any leading axes.

    The run's values are as it holds them: see `baseline_of`.
    """
    return state._packed.unpack(lanes).replace(**{name: getattr(state, name) for name in _SHOWN})


def baseline_of(state: AnyState) -> Baseline | None:
    """What the values in a state's run are measured from, or `None` if they are float64."""
    return state._baseline


def with_baseline(state: _State, baseline: Baseline | None) -> _State:
    """A state from `to_state`, without lanes, whose run holds its values against this baseline."""
    fields: dict[str, Any] = vars(state) | {"_baseline": baseline}
    if baseline is not None and isinstance(state, State):
        xp = jnp if isinstance(state.best_fitness, jax.Array) else np
        fields["best_fitness"] = baseline.shown(xp, state.best_fitness[..., None, None])[..., 0, 0]
    return type(state)(**fields)  # type: ignore[return-value]


def with_zero_baseline(state: _State, config: Config) -> _State:
    """A state from `to_state`, without lanes, whose run holds its values as they are."""
    if config.dtype == np.float64:
        return state
    # It is made from an array of the state, so that it is mapped and sharded as the others are.
    zero = Baseline.zero(0 * state.status, config.objectives)
    return state.replace(_baseline=zero)  # type: ignore[return-value]


def with_unchanged(new: _State, old: AnyState) -> _State:
    """A state from a jitted step, with the parts that such a step leaves out taken from `old`."""
    kept: dict[str, Any] = {name: getattr(old, name) for name in _UNCHANGED}
    return type(new)(**vars(new) | kept)  # type: ignore[return-value]


def signature_of(state: object) -> str:
    """What `signed` has marked a state with. Anything else has an empty one."""
    return getattr(state, "_signature", "")


def signed(state: _State, space: Space, config: Config) -> _State:
    """The state, marked as one of this space and configuration for `check_state`."""
    return state.replace(_signature=signature(space, config))  # type: ignore[return-value]


def check_state(state: object, space: Space, config: Config) -> None:
    """Refuse a state, of one run or many, that the steps of this configuration would misread."""
    if not isinstance(state, AnyState):
        raise TypeError(f"Expected a State, but got {type(state).__name__}.")
    if state._signature != signature(space, config):
        difference = first_difference(signature(space, config), state._signature)
        raise ValueError(f"The state is from another space or optimiser: {difference}.")
    floats = {x.dtype for x in jax.tree.leaves(state.replace(rates=None)) if x.dtype.kind == "f"}
    if others := floats - {config.dtype}:
        raise ValueError(
            f"The state must be {config.dtype}, but arrived as {others.pop()}."
            " For float64, jax_enable_x64 has to be on."
        )


def checked_draw(population: object, space: Space) -> Draw:
    """The draw inside a `Population`. It is an error unless that is one of this space."""
    if not isinstance(population, Population):
        raise TypeError(
            f"Expected a Population, but got {type(population).__name__}."
            " Make one from your own points with encode."
        )
    if (theirs := population._space.description) != space.description:
        difference = first_difference(space.description, theirs)
        raise ValueError(f"The population is from another space: {difference}.")
    return population._draw
