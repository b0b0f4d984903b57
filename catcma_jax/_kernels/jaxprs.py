"""Taking the data out of a jaxpr, and telling whether two jaxprs do the same."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

# A number that meets an argument in one of these is data. XLA gains little from knowing it, unlike
# an exponent or an index.
_ARITHMETIC = {"add", "sub", "mul", "div", "max", "min", "lt", "le", "gt", "ge", "eq", "ne"}
_MOST_NUMBERS = 64
_LARGE_ARRAY = 2**20
# These parameters are made anew by each trace, and play no part in computing a value.
_IDLE = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"}
_CHANGES = {"WriteEffect", "AccumEffect"}


class Operations:
    """A jaxpr without data, equal to any other that computes the same values in the same way.

    Attributes:
        result_types: The shape and dtype of each result.
        has_effects: Whether it does more than return them, as printing and collectives do.
        is_light: Whether a few calls too many would go unnoticed.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr = jaxpr
        self._key = _fingerprint(jaxpr)
        self._hash = hash(self._key)
        self.result_types = [
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.outvars
        ]
        self.has_effects = bool(jaxpr.effects)
        self.is_light = not self.has_effects and _is_light(jaxpr)
        self._explicit_axes = jax.sharding.get_abstract_mesh().explicit_axes

    def __call__(self, *arguments: Any) -> list[Any]:
        call = functools.partial(_evaluate, self._jaxpr)
        if self._explicit_axes and not jax.sharding.get_abstract_mesh().explicit_axes:
            specs = tuple(v.aval.sharding.spec for v in self._jaxpr.invars)
            call = jax.sharding.explicit_axes(call, axes=self._explicit_axes, in_sharding=specs)
        return call(*arguments)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Operations):
            return False
        return self._hash == other._hash and self._key == other._key

    def __hash__(self) -> int:
        return self._hash


def separate(traced: Any) -> tuple[Operations, list[Any]]:
    """The operations of a closed jaxpr, and the data that they take before its own arguments."""
    if any(isinstance(x, jax.Ref) for x in traced.consts):
        traced = _with_refs_read(traced)
    if any(_hides_data(equation) for equation in traced.eqns):
        traced = jax.make_jaxpr(functools.partial(_evaluate, traced))(*traced.in_avals)
    jaxpr, data = traced.jaxpr, list(traced.consts)
    numbers: list[Any] = []
    moving, equations = set(jaxpr.invars), []
    for equation in jaxpr.eqns:
        operands = list(equation.invars)
        if any(not isinstance(x, core.Literal) and x in moving for x in operands):
            moving.update(equation.outvars)
            for place, x in enumerate(operands if equation.primitive.name in _ARITHMETIC else ()):
                if _is_a_passable_number(x) and len(numbers) < _MOST_NUMBERS:
                    operands[place] = core.Var(x.aval)
                    numbers.append(operands[place])
                    data.append(np.asarray(x.val, x.aval.dtype))  # type: ignore[attr-defined]
        equations.append(equation.replace(invars=operands))
    inputs = [*jaxpr.constvars, *numbers, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    return Operations(core.Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, names)), data


def _is_a_passable_number(x: Any) -> bool:
    """As an argument, a float64 would be rounded if only the function has turned those on."""
    is_number = isinstance(x, core.Literal)
    return is_number and jax.dtypes.canonicalize_dtype(x.aval.dtype) == x.aval.dtype


def _with_refs_read(traced: Any) -> Any:
    """Closed over what its mutable arrays hold now, which is data like any other."""
    if any(type(effect).__name__ in _CHANGES for effect in traced.effects):
        raise TypeError(
            "The objective writes to a Ref from outside it, but a compiled search evaluates many"
            " points at once. Return the value in an Outcome's aux, or pass jit=False."
        )
    held = [(x[...], True) if isinstance(x, jax.Ref) else (x, False) for x in traced.consts]

    def function(*arguments: Any) -> list[Any]:
        data = [jax.new_ref(x) if is_ref else x for x, is_ref in held]
        return _evaluate(types.SimpleNamespace(jaxpr=traced.jaxpr, consts=data), *arguments)

    return jax.make_jaxpr(function)(*traced.in_avals)


def _is_light(jaxpr: Any) -> bool:
    """Without a loop, a call to the host, or a large array."""
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*equation.invars, *equation.outvars]
        if name in ("scan", "while") or "callback" in name:
            return False
        if any(getattr(x.aval, "size", 0) > _LARGE_ARRAY for x in operands):
            return False
    return all(map(_is_light, core.subjaxprs(jaxpr)))


def _evaluate(traced: Any, *arguments: Any) -> list[Any]:
    jaxpr = getattr(traced, "jaxpr", traced)
    given = [*getattr(traced, "consts", ()), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(operands: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in operands]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        with equation.ctx.manager:
            if _hides_data(equation):
                results = _OPENERS[primitive.name](operands, **equation.params)
            else:
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
                results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _hides_data(equation: Any) -> bool:
    """Whether a jitted function inside it has closed over arrays, which tracing leaves there."""
    if equation.primitive.name not in _OPENERS:
        return False
    bodies = [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
    return any(getattr(x, "consts", ()) or any(map(_hides_data, x.eqns)) for x in bodies)


def _open_call(operands: list[Any], jaxpr: Any, **_: Any) -> list[Any]:
    return _evaluate(jaxpr, *operands)


def _open_cond(operands: list[Any], branches: Sequence[Any], **_: Any) -> list[Any]:
    functions = [functools.partial(_evaluate, branch) for branch in branches]
    return lax.switch(operands[0], functions, *operands[1:])


def _open_while(operands: list[Any], **params: Any) -> list[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _evaluate(params["cond_jaxpr"], *operands[:first], *carry)[0],
        lambda carry: _evaluate(params["body_jaxpr"], *operands[first:second], *carry),
        operands[second:],
    )


def _open_scan(operands: list[Any], jaxpr: Any, **params: Any) -> list[Any]:
    if "ft_in" in params:  # as newer versions of JAX count them
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _evaluate(jaxpr, *operands[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    carry, rows = lax.scan(step, carry, rows, **options)
    return [*carry, *rows]


_OPENERS: dict[str, Any] = {
    "jit": _open_call,
    "remat2": _open_call,
    "cond": _open_cond,
    "while": _open_while,
    "scan": _open_scan,
}


def _fingerprint(traced: Any) -> Hashable:
    jaxpr = getattr(traced, "jaxpr", traced)
    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        if isinstance(x, core.Literal):
            return x.aval, _digest(x.val)
        return x.aval, numbers.setdefault(x, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            equation.primitive,
            equation.ctx,
            tuple(map(name, [*equation.invars, *equation.outvars])),
            tuple((k, _comparable(v)) for k, v in equation.params.items() if k not in _IDLE),
        )
        for equation in jaxpr.eqns
    )
    hidden = tuple(map(_digest, getattr(traced, "consts", ())))
    return hidden, inputs, steps, tuple(map(name, jaxpr.outvars))


def _comparable(value: Any) -> Hashable:
    """A parameter of an operation. What is not understood is equal only to itself."""
    if hasattr(value, "eqns"):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_comparable, value))
    if isinstance(value, float | np.ndarray | jax.Array):
        return _digest(value)
    if isinstance(value, types.FunctionType):  # a callback that each trace defines again
        held = (
            value.__globals__,
            value.__defaults__,
            value.__kwdefaults__,
            *(value.__closure__ or ()),
        )
        return value.__code__, tuple(map(id, held))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        fields = dataclasses.fields(value)
        return str(type(value)), tuple(_comparable(getattr(value, field.name)) for field in fields)
    try:
        return hash(value), value
    except TypeError:
        return id(value)


def _digest(value: Any) -> Hashable:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
