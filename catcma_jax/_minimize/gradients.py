"""The derivatives of a result, with respect to what its objective read.

At a minimum, the value moves as the objective does at the point found (Danskin's theorem). How
the point itself moves cannot be known from a black box, and asking is an error, or in forward
mode gives NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from catcma_jax import _checks
from catcma_jax._jax_internals.derivatives import unknown_tangent
from catcma_jax._kernels.record import Tree
from catcma_jax._minimize.objective import TracedObjective
from catcma_jax._results.front import Front
from catcma_jax._results.result import Result
from catcma_jax._results.state import to_run
from catcma_jax._space.point import Point

_NO_GRADIENT = (
    "Of a Result, only fitness has a gradient: only a first derivative, and only with respect to"
    " what no constraint, bound or where reads. How params, the other fields and a Front change is"
    " not known: put them through jax.lax.stop_gradient."
)


def attach(
    result: Result | Front, objective: TracedObjective, key: jax.Array | None, limits: object
) -> Result | Front:
    """The result of a search that ran on stopped gradients, with derivatives for the data.

    `key` is that of the incumbent's evaluation, if the objective takes one. `limits` is a pytree
    of what `where` and any traced bounds read. They move the minimum at a rate that is not known.
    """
    moving = [jnp.copy(x) for x in jax.tree.leaves(limits) if _checks.is_traced(x)]
    result = _with_data(result, objective, key)
    return _without_derivative(result, moving) if moving else result


def _with_data(
    result: Result | Front, objective: TracedObjective, key: jax.Array | None
) -> Result | Front:
    """The result, with derivatives for what the objective reads."""
    if not _checks.is_traced(objective.program):
        return result
    # Under `jit`, `custom_jvp` fails on a NumPy array that a `vmap` maps over. A copy is JAX's own.
    objective = jax.tree.map(lambda x: jnp.copy(x) if _checks.is_traced(x) else x, objective)
    if not isinstance(result, Result):
        return _without_derivative(result, objective.program.data)
    rest = result.replace(fitness=None), to_run(result.state, lanes=False).incumbent.point
    others, point = _without_derivative(rest, objective.program.data)
    return others.replace(fitness=_minimum(result.fitness, objective, point, key))


@jax.custom_jvp
def _minimum(
    fitness: jax.Array, objective: TracedObjective, point: Point, key: jax.Array | None
) -> jax.Array:
    """`fitness`, with the derivative that the objective has at `point`."""
    return fitness


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    fitness, objective, point, key = primals
    data = objective.program.data
    moved = {i: t for i, t in enumerate(tangents[1].program.data) if _is_nonzero(t)}

    def values(changed: dict[int, Any]) -> jax.Array:
        program = objective.program.replace(data=[changed.get(i, x) for i, x in enumerate(data)])

        def value(point: Point, key: jax.Array | None) -> jax.Array:
            outcome = objective.replace(program=program).outcome_at(point, key)
            if outcome.constraints is None:
                return outcome.fitness
            # A boundary that moves takes the minimum with it, at a rate that is not known.
            return outcome.fitness + _without_derivative(
                jnp.zeros((), fitness.dtype), [outcome.constraints]
            )

        return (jax.vmap(value, axis_size=len(fitness)) if fitness.ndim else value)(point, key)

    return _minimum(*primals), jax.jvp(values, [{i: data[i] for i in moved}], [moved])[1]


@jax.custom_jvp
def _without_derivative(tree: Tree, data: list[jax.Array]) -> Tree:
    """`tree`, whose derivative is an error to ask for if any of `data` has a tangent."""
    return tree


@functools.partial(_without_derivative.defjvp, symbolic_zeros=True)
def _without_derivative_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    cause = next(filter(_is_nonzero, tangents[1]), None)

    def tangent(x: Any, own: Any) -> Any:
        if cause is None or not jnp.issubdtype(x.dtype, jnp.floating):
            return own
        unknown = unknown_tangent(jnp.sum(cause).real.astype(x.dtype), _NO_GRADIENT)
        return jnp.broadcast_to(unknown, x.shape)

    return _without_derivative(*primals), jax.tree.map(tangent, primals[0], tangents[0])


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
