"""A tangent that stands for a derivative which is not known."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp


def unknown_tangent(cause: jax.Array, message: str) -> jax.Array:
    """A tangent that depends on the `()` tangent `cause`, in a way that is not known.

    Reverse mode raises `TypeError(message)` if a cotangent reaches it. Forward mode cannot tell,
    and gives NaN. So does reverse mode, with a JAX that cannot define the primitive.
    """
    try:
        bind = _primitive(message)
    except (ImportError, AttributeError, TypeError):
        bind = _not_a_number
    return bind(cause)


def _not_a_number(tangent: jax.Array) -> jax.Array:
    return tangent * jnp.nan


@functools.cache
def _primitive(message: str) -> Callable[[jax.Array], jax.Array]:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def transpose(cotangent: jax.Array | ad.Zero, _: object) -> list[None]:
        if isinstance(cotangent, ad.Zero):
            return [None]
        raise TypeError(message)

    primitive = Primitive("unknown_derivative")
    primitive.def_impl(_not_a_number)
    primitive.def_abstract_eval(lambda tangent: tangent)
    mlir.register_lowering(primitive, mlir.lower_fun(_not_a_number, multiple_results=False))
    batching.defvectorized(primitive)
    ad.deflinear2(primitive, transpose)
    return primitive.bind
