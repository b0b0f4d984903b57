"""Pieces for optax training loops whose settings, or whose weights, CatCMA searches."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from catcma_jax import Choice, Float, Int
from catcma_jax._kernels.record import Fixed

__all__ = ["chosen_optimizer", "parameter_space", "train"]


def chosen_optimizer(choice: Any, *args: Any, **kwargs: Any) -> optax.GradientTransformation:
    """The optax optimiser that a `Categorical` chose, even when the choice is traced.

    Its state holds the state of every candidate, so that a population with different choices
    trains under one `vmap`. There, each member pays for all the candidates' updates.

    Args:
        choice: A scalar `Choice` among optimisers, or among functions that make them, such as
            `optax.adam`. With `jit=False` it is the optimiser or the function itself.
        *args: Hyperparameters for the chosen function. They may be traced.
        **kwargs: The same, by name.

    Example:
        >>> import optax
        >>> import catcma_jax as cc
        >>> space = {"rule": cc.Categorical([optax.sgd, optax.adam]), "rate": cc.Float(0.01, 1)}
        >>> def first_step(p):
        ...     optimizer = chosen_optimizer(p["rule"], p["rate"])
        ...     return optimizer.update(1.0, optimizer.init(0.0))[0]
        >>> opt = cc.CatCMA(space)
        >>> jax.vmap(first_step)(opt.ask(opt.init(0)).params).shape
        (6,)
    """
    if not isinstance(choice, Choice):
        return _made(choice, args, kwargs)
    if jnp.ndim(choice.index):
        raise TypeError("chosen_optimizer takes one Choice: use jax.vmap over a population.")
    candidates = [_made(candidate, args, kwargs) for candidate in choice.choices]

    def init(params: optax.Params) -> tuple[optax.OptState, ...]:
        return tuple(candidate.init(params) for candidate in candidates)

    def update(gradients: Any, states: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        def update_by(index: int) -> tuple[Any, Any]:
            updates, state = candidates[index].update(gradients, states[index], params, **extra)
            new = (updates, (*states[:index], state, *states[index + 1 :]))
            return jax.tree.map(_cast_like, new, (gradients, tuple(states)))

        return lax.switch(choice.index, [lambda i=i: update_by(i) for i in range(len(candidates))])

    return optax.GradientTransformationExtraArgs(init, update)


def train(
    loss: Callable[[Any, Any], jax.Array],
    params: chex.ArrayTree,
    optimizer: optax.GradientTransformation,
    batches: chex.ArrayTree,
) -> tuple[Any, jax.Array]:
    """Take one gradient step on each batch, in a `scan`.

    Args:
        loss: Maps `(params, batch)` to a scalar.
        params: The starting weights.
        optimizer: Any optax optimiser, such as that of `chosen_optimizer`. One that needs them
            gets `value`, `grad` and `value_fn`, for the step's batch.
        batches: A pytree whose leaves have a leading axis `steps`.

    Returns:
        The trained weights, and the `(steps,)` losses before each step.
    """
    optimizer = _with_extra_args(optimizer)

    def step(carry: tuple[Any, Any], batch: Any) -> tuple[tuple[Any, Any], jax.Array]:
        params, state = carry
        value, gradients = jax.value_and_grad(loss)(params, batch)
        extra = {"value": value, "grad": gradients, "value_fn": lambda params: loss(params, batch)}
        updates, state = optimizer.update(gradients, state, params, **extra)
        return jax.tree.map(_cast_like, (optax.apply_updates(params, updates), state), carry), value

    (params, _), losses = lax.scan(step, (params, optimizer.init(params)), batches)
    return params, losses


def parameter_space(params: chex.ArrayTree, sigma: float = 0.1) -> Any:
    """A space over a model's own weights, which starts at `params` with the spread `sigma`.

    Each float array becomes an unbounded `Float`, and each integer array a constant. Other leaves,
    such as an Equinox module's activation function, pass through as they are. Python's own numbers
    count as arrays only if all leaves are numbers: beside such a leaf they are settings, as a
    dropout rate is. Past a few hundred weights, search the space with `covariance="low-rank"`.
    """

    def is_number(leaf: Any) -> bool:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return type(leaf) in (int, float)
        return any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer))

    has_settings = not all(map(is_number, jax.tree.leaves(params)))

    def variable(leaf: Any) -> Float | Int | Fixed:
        if not is_number(leaf) or (has_settings and type(leaf) in (int, float)):
            return Fixed(leaf)
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return Float(init=leaf, sigma=sigma) if is_float else Int(leaf, leaf)

    return jax.tree.map(variable, params)


def _made(candidate: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if callable(candidate):
        candidate = candidate(*args, **kwargs)
    elif args or kwargs:
        raise TypeError(
            f"Hyperparameters need functions as choices, such as optax.adam, not {candidate!r}."
        )
    if not isinstance(candidate, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(f"Each choice must give an optax optimiser, but one gave {candidate!r}.")
    return _with_extra_args(candidate)


def _with_extra_args(optimizer: Any) -> Any:
    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optax.with_extra_args_support(optimizer)


def _cast_like(new: Any, old: Any) -> Any:
    """Traced hyperparameters may be wider than the weights, and a loop's types cannot change."""
    dtype = jax.typeof(old).dtype
    is_widened = jnp.issubdtype(dtype, jnp.floating) and jax.typeof(new).dtype != dtype
    return jnp.asarray(new, dtype) if is_widened else new
