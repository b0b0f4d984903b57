"""Variables that take a range of numbers: `Float` and `Int`."""

import copy
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from catcma_jax import _checks
from catcma_jax._kernels.record import Array
from catcma_jax._space.first_distribution import first_distribution
from catcma_jax._space.traced import TracedArguments
from catcma_jax._space.variable import (
    Variable,
    as_python,
    dtype_error,
    integer_type,
    numbers,
    shape_of,
)

Initialiser = Callable[[jax.Array, tuple[int, ...]], ArrayLike]

# A measured value may lie outside a bound by this share of the range, or this of the bound's size.
_SLACK_OF_WIDTH = 0.25
_SLACK_OF_BOUND = 0.05


class Range(Variable):
    """The base of `Float` and `Int`: numbers between bounds, with a starting mean and spread."""

    low: np.ndarray
    high: np.ndarray
    log: bool
    init: np.ndarray | Initialiser | None
    sigma: np.ndarray | None

    def _define(
        self, low: np.ndarray, high: np.ndarray, shape: Any, log: Any, init: Any, sigma: Any
    ) -> None:
        """Check the arguments that `Float` and `Int` share, and store them."""
        kind = type(self).__name__
        if _checks.is_traced(init):
            raise TypeError(
                f"The init of an {kind} must be known when tracing. Give a traced point as start,"
                " to minimize or to opt.init."
            )
        start = None if init is None or callable(init) else numbers("init", init).astype(float)
        sigma = None if sigma is None else numbers("sigma", sigma).astype(float)
        shape = shape_of(shape, low=low, high=high, init=start, sigma=sigma)
        if np.any(low > high):
            raise ValueError(f"{kind} needs low <= high, but low is {low} and high is {high}.")
        if _checks.flag("log", log) and np.any(low <= 0):
            raise ValueError(f"{kind} with log=True needs low > 0, but low is {low}.")
        if start is not None and not np.all(np.isfinite(start) & within(start, low, high)):
            raise ValueError(f"init must be finite and within [{low}, {high}], but is {start}.")
        if sigma is not None and not np.all((sigma > 0) & np.isfinite(sigma)):
            raise ValueError(f"sigma must be positive and finite, but is {sigma}.")
        self._set(shape=shape, low=_collapsed(low), high=_collapsed(high), log=bool(log))
        self._set(init=init if start is None else _collapsed(start))
        self._set(sigma=None if sigma is None else _collapsed(sigma))

    def _arguments(self) -> dict[str, Any]:
        init = "a function" if callable(self.init) else self.init
        options = {"log": self.log or None, "init": init, "sigma": self.sigma}
        given = {name: value for name, value in options.items() if value is not None}
        return {"_low": self.low, "_high": self.high} | given

    def _identity(self) -> Hashable:
        return id(self.init) if callable(self.init) else None


class Float(Range):
    """A real variable, or an array of them. Its value never leaves the bounds.

    Args:
        low: The lower bound, or an array of them.
        high: The upper bound, or an array of them.
        shape: The shape of the value. It defaults to that of the array arguments.
        log: Search the logarithm, for a value whose order of magnitude is unknown.
        init: The starting mean, or a function `(key, shape) -> array` that draws it for each
            run. It defaults to the centre, or to 0 without bounds.
        sigma: The starting spread, in decades if `log`. It defaults to a quarter of the width,
            or without two bounds to 1, but within a factor of 4 of the size of `init`.
        periodic: Whether `high` is `low` again, as for an angle. Values then lie in [low, high).

    In `minimize` and `pareto`, `low`, `high`, `init` and `sigma` may be traced, so that under
    `vmap` each run has its own. A traced bound must be finite. If traced arguments contradict each
    other, the values are NaN.
    """

    _kind = "reals"
    periodic: bool = False
    _traced_names: tuple[str, ...] = ()
    _traced: TracedArguments | None = None

    def __init__(
        self,
        low: Any = -math.inf,
        high: Any = math.inf,
        *,
        shape: int | tuple[int, ...] = (),
        log: bool = False,
        init: Any = None,
        sigma: Any = None,
        periodic: bool = False,
    ) -> None:
        traced = TracedArguments.among(low, high, init, sigma)
        if traced.names:
            self._set(_traced=traced, _traced_names=traced.names)
            given = {"low": low, "high": high, "init": init, "sigma": sigma} | {
                name: getattr(traced, name) for name in traced.names
            }
            shape = shape_of(shape, **{k: x for k, x in given.items() if not callable(x)})
            least = np.finfo(np.float32).tiny if log else -math.inf
            stand_ins = {"low": least, "high": math.inf, "init": None, "sigma": None}
            low, high, init, sigma = (given | {x: stand_ins[x] for x in traced.names}).values()
        low = numbers("low", low).astype(float)
        high = numbers("high", high).astype(float)
        if np.any(low == math.inf) or np.any(high == -math.inf):
            raise ValueError(f"Float has no finite value between low={low} and high={high}.")
        self._define(low, high, shape, log, init, sigma)
        self._set(periodic=_checks.flag("periodic", periodic))
        is_finite = [
            np.isfinite(x) | (k in traced.names) for k, x in (("low", low), ("high", high))
        ]
        if periodic and not np.all(is_finite[0] & is_finite[1] & (low < high)):
            raise ValueError(
                f"A periodic Float needs finite bounds with low < high, not {low} and {high}."
            )

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments() | ({"periodic": True} if self.periodic else {})
        for name in self._traced_names:
            arguments[f"_{name}" if f"_{name}" in arguments else name] = "traced"
        return arguments

    def _stand_in(self) -> "Float":
        """The same variable without any tracer, as a static space may hold it."""
        variable = copy.copy(self)
        variable._set(_traced=None)
        return variable

    @functools.cached_property
    def _free(self) -> np.ndarray:
        return self._flat(self.low < self.high)

    def _with_slack(self) -> "Float":
        """A variable with bounds that are a little wider. An open range counts as 1 wide."""
        if self.periodic:
            return self
        low = self._to_search_scale(self.low)
        high = self._to_search_scale(self.high)
        with np.errstate(over="ignore"):
            width = np.nan_to_num(high - low, posinf=1)
            low, high = (
                bound + side * np.maximum(_SLACK_OF_WIDTH * width, _SLACK_OF_BOUND * np.abs(bound))
                for bound, side in ((low, -1), (high, 1))
            )
            low, high = (10**low, 10**high) if self.log else (low, high)
        is_free = self.low < self.high
        low = np.where(is_free, np.maximum(low, math.ulp(0)) if self.log else low, self.low)
        return Float(low, np.where(is_free, high, self.high), shape=self.shape, log=self.log)

    def _to_search_scale(self, values: np.ndarray) -> np.ndarray:
        """The base-10 logarithm of values if `log`, and otherwise the values."""
        return np.log10(values) if self.log else values

    def _start(self, guesses_units: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """`first_distribution` of the free elements."""
        low, high = (self._flat(bound)[self._free] for bound in (self.low, self.high))
        init = self._flat(self.init)[self._free] if isinstance(self.init, np.ndarray) else None
        sigma = None if self.sigma is None else self._flat(self.sigma)[self._free]
        return first_distribution(np, low, high, init, sigma, self.log, guesses_units)

    def _check_fits(self, dtype: np.dtype) -> None:
        info = np.finfo(dtype)
        mean, spread = self._start()
        given = np.abs(np.concatenate([self._flat(self.low), self._flat(self.high), mean, spread]))
        if np.any(np.isfinite(given) & (given > float(info.max))):
            raise dtype_error(dtype, "it is too large")
        if np.any(spread < float(info.tiny)) or (self.log and np.any(self.low < float(info.tiny))):
            raise dtype_error(dtype, "it is too small")
        if np.any(spread < 2 * float(info.eps) * np.abs(mean)):
            raise dtype_error(dtype, "its sigma is lost in the rounding of its value")

    def _constants(self) -> np.ndarray:
        return np.where(self._free, 0, self._flat(self.low))

    def _value(self, codes: jax.Array, dtype: np.dtype) -> jax.Array:
        return codes

    def _plain(self, codes: np.ndarray) -> Any:
        return as_python(codes)

    def _codes(self, values: Any, dtype: np.dtype, axes: int) -> Array:
        if _checks.is_traced(values):
            return jnp.nan_to_num(jnp.asarray(values, dtype))
        values = numbers("a value", values)
        if self.periodic and not self._traced_names:
            values = self._in_one_period(values, dtype)
        if not np.all(np.isfinite(values) & within(values, self.low, self.high)):
            raise ValueError(f"values must be finite and within the bounds, but are {values}.")
        return values.astype(dtype)

    @np.errstate(invalid="ignore", divide="ignore")
    def _in_one_period(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The same angles in [low, high), even once they are rounded to `dtype`."""
        low, high, own = map(self._to_search_scale, (self.low, self.high, values))
        wrapped = low + (own - low) % (high - low)
        wrapped = np.maximum(10**wrapped, self.low) if self.log else wrapped
        values = np.where((self.low <= values) & (values < self.high), values, wrapped)
        return np.where(values.astype(dtype) >= self.high, self.low, values)


class Int(Range):
    """A whole number, or an array of them: `low`, `low + step`, … up to and including `high`.

    Args:
        low: The least value, or an array of them.
        high: The greatest value, or an array of them.
        shape: The shape of the value. It defaults to that of the array arguments.
        step: The gap between values.
        log: Search the logarithm, so that small values get more attention.
        init: The starting mean, or a function `(key, shape) -> array`. It defaults to the centre.
        sigma: The starting spread, in decades if `log`. It defaults to a quarter of the width.
    """

    _kind = "levels"
    step: int

    def __init__(
        self,
        low: Any,
        high: Any,
        *,
        shape: int | tuple[int, ...] = (),
        step: int = 1,
        log: bool = False,
        init: Any = None,
        sigma: Any = None,
    ) -> None:
        self._set(step=_checks.whole_number("step", step, 1, 2**53))
        self._define(_whole("low", low), _whole("high", high), shape, log, init, sigma)

    @functools.cached_property
    def _last(self) -> np.ndarray:
        """The position of the greatest value."""
        return (self.high - self.low) // self.step

    @functools.cached_property
    def _free(self) -> np.ndarray:
        return self._flat(self._last > 0)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({"step": self.step} if self.step != 1 else {})

    def _check_fits(self, dtype: np.dtype) -> None:
        most = np.iinfo(integer_type(dtype)).max
        if max(self.high.max(), -self.low.min(), (self.high - self.low).max(), self.step) > most:
            raise dtype_error(
                dtype, f"its values overflow the {integer_type(dtype)} that goes with it"
            )
        # A coordinate has to resolve each step, with two bits to spare.
        countable = 2 ** (np.finfo(dtype).nmant - 2)
        steps = np.where(self._last > 0, self.high // self.step if self.log else self._last, 0)
        if np.any(steps > countable):
            raise dtype_error(dtype, f"only {countable:,} steps can be told apart")

    def _value(self, codes: jax.Array, dtype: np.dtype) -> jax.Array:
        low = self.low.astype(codes.dtype)
        return (np.broadcast_to(low, codes.shape) if low.ndim else low) + self.step * codes

    def _plain(self, codes: np.ndarray) -> Any:
        return as_python(self.low + self.step * codes.astype(np.int64))

    def _codes(self, values: Any, dtype: np.dtype, axes: int) -> Array:
        whole = integer_type(dtype)
        if _checks.is_traced(values):
            low, high = self.low.astype(whole), (self.low + self.step * self._last).astype(whole)
            values = jnp.clip(jnp.round(jnp.asarray(values)).astype(whole), low, high)
            return (values - low + self.step // 2) // self.step
        values = _whole("a value", values)
        if np.any((values < self.low) | (values > self.high) | ((values - self.low) % self.step)):
            raise ValueError(f"values must be within the bounds and on a step, but are {values}.")
        return ((values - self.low) // self.step).astype(whole)


def within(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether values lie between bounds, allowing for either having passed through float32."""
    slack = np.abs(values.astype(float)) * 2.0**-23
    return (values >= low - slack) & (values <= high + slack)


def _whole(name: str, value: Any) -> np.ndarray:
    """The argument `name` as an int64 array, after a check that it holds whole numbers."""
    array = numbers(name, value)
    if np.any(np.abs(array.astype(float)) >= 2.0**62) or np.any(array % 1):
        raise ValueError(f"Int needs whole numbers below 2**62 in size, but {name} is {value}.")
    return array.astype(np.int64)


def _collapsed(array: np.ndarray) -> np.ndarray:
    """A read-only canonical form, so that equal arguments give variables of equal description.

    An array of one repeated number becomes a scalar, and -0.0 becomes 0.0.
    """
    array = np.asarray((array.flat[0] if np.all(array == array.flat[0]) else array) + 0)
    array.setflags(write=False)
    return array
