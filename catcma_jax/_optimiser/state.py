"""What `ask` and `tell` pass around."""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._distributions.categorical import Categories
from catcma_jax._distributions.covariance import Diagonal
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels.packing import Packed
from catcma_jax._kernels.record import Record, static
from catcma_jax._optimiser.stopping import Status, Watch
from catcma_jax._space.tree import Point


class Distribution(Record):
    """The part of a run that `tell` adapts and a restart forgets. A part may be absent.

    Attributes:
        gaussian: Over reals and integers.
        categories: Over categorical variables.
        leaving: The chance that each integer leaves its value, `(N_in,)`.
    """

    gaussian: Gaussian | None
    categories: Categories | None
    leaving: jax.Array | None


class Memory(Record):
    """The private part of a state.

    Attributes:
        key: The two words of this generation's random key, `(2,)`.
        distribution: The search distribution.
        best: The best point told so far.
        worst_fitness: `()`, the highest finite value told so far.
        watch: What the stopping rules remember.
        model: The surrogate, if there is one.
    """

    key: jax.Array
    distribution: Distribution
    best: Point
    worst_fitness: jax.Array
    watch: Watch
    model: Any


class State(Record):
    """A whole run, as an immutable pytree of arrays. Under `vmap` each gains a run axis.

    Attributes:
        generation: `()`, how often `tell` was called, restarts included.
        evaluations: `()`, how many values were told.
        best_fitness: `()`, the lowest of them; +inf before there is one.
        status: `()`, which compares with `Status`. It is advice: a finished run can go on.
        rates: The learning rates and margins. Sweep them with `replace`.
    """

    generation: jax.Array
    evaluations: jax.Array
    best_fitness: jax.Array
    status: jax.Array
    rates: Rates
    _packed: Packed
    _signature: str = static()

    @property
    def mean(self) -> jax.Array:
        """m in search coordinates, `(n,)`: the reals, then the integers and ordinals."""
        g = self._memory.distribution.gaussian
        return self._empty(1) if g is None else g.mean

    @property
    def sigma(self) -> jax.Array:
        """The step size σ, `()`."""
        g = self._memory.distribution.gaussian
        return self._xp.ones_like(self.best_fitness) if g is None else g.sigma

    @property
    def covariance(self) -> jax.Array:
        """C, `(n, n)`, or its diagonal `(n,)` if that is all there is. Samples have σ² C."""
        g = self._memory.distribution.gaussian
        if g is None:
            return self._empty(2)
        if isinstance(g.covariance, Diagonal):
            return g.scaling * g.covariance.matrix * g.scaling
        xp = self._xp
        options = {"precision": lax.Precision.HIGHEST} if xp is jnp else {}
        axes = g.covariance.axes * g.scaling[..., None, :]
        matrix = xp.matmul(axes.mT, xp.matmul(g.covariance.matrix, axes, **options), **options)
        # The product's rounding must not turn a tiny eigenvalue negative.
        n = matrix.shape[-1]
        lift = 1 + 2 * n * np.finfo(matrix.dtype).eps * np.eye(n, dtype=matrix.dtype)
        return (matrix + matrix.mT) / 2 * np.broadcast_to(lift, matrix.shape)

    @property
    def probabilities(self) -> jax.Array:
        """q, `(N_ca, max K)`, padded with zeros."""
        c = self._memory.distribution.categories
        if c is None:
            return self._empty(2)
        cells = np.full((len(c.table.heights), max(c.table.heights)), -1)
        cells[c.table.column, c.table.row] = np.arange(len(c.table.row))
        q = c.q[..., cells]
        return self._xp.where(np.broadcast_to(cells >= 0, q.shape), q, 0)

    @property
    def _memory(self) -> Memory:
        return self._packed.unpack(lanes=False)

    @property
    def _xp(self) -> Any:
        """JAX would round the NumPy float64 state of a `jit=False` search to float32."""
        return jnp if isinstance(self.best_fitness, jax.Array) else np

    def _empty(self, rank: int) -> jax.Array:
        return self._xp.zeros(self.best_fitness.shape + (0,) * rank, self.best_fitness.dtype)

    def __repr__(self) -> str:
        if not is_known(self.status, self.best_fitness, self.generation):
            return f"State(generation={self.generation!r}, ...)"
        fields = {
            "generation": summary(self.generation),
            "evaluations": summary(self.evaluations),
            "best_fitness": summary(self.best_fitness),
            "sigma": summary(self.sigma),
            "status": status_summary(self.status),
        }
        runs = f"{np.size(self.status):,} runs, " if np.ndim(self.status) else ""
        return f"State({runs}{', '.join(f'{name}={text}' for name, text in fields.items())})"


class Draw(NamedTuple):
    """The private part of a population.

    Attributes:
        point: The codes of its points, `(λ, ...)`.
        noise: The z behind them, `(λ, n)`. Rounding would spoil it if it were worked out again.
        origin: `(λ,)`, a word of the key of the state that drew each row. To any other state the
            noise means nothing. It is `None` where that cannot happen.
    """

    point: Point
    noise: jax.Array | None
    origin: Any


class Population(Record):
    """One generation's points. Every leaf has the leading axis λ, and may be permuted along it.

    Attributes:
        params: The space, with `(λ, *shape)` values in the place of its variables. To evaluate
            other points than these, make a new population with `CatCMA.encode`.
    """

    params: Any
    _draw: Draw
    _signature: str = static()

    def replace(self, **changes: Any) -> NoReturn:
        """Refuse: `tell` would learn from the points that were drawn, not from the new ones."""
        raise TypeError("To tell other points than those asked, use opt.encode(state, params).")

    def __repr__(self) -> str:
        return f"Population(params={self.params!r})"


def is_known(*arrays: Any) -> bool:
    """Whether these are arrays with values, not tracers, shapes or axes."""
    known = np.ndarray | np.generic | jax.Array
    return all(isinstance(x, known) and not isinstance(x, jax.core.Tracer) for x in arrays)


def summary(values: Any) -> str:
    """A number, or the range of an array of them."""
    values = np.asarray(values)
    style = "," if values.dtype.kind == "i" else ".6g"
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"


def status_summary(status: Any) -> str:
    """The name of a status, or how many runs have each."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if len(codes) == 1:
        return Status(codes[0]).name
    return " + ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
