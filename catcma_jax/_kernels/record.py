"""Immutable records of arrays."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
# For a leaf that is built with NumPy, and becomes a JAX array when it is passed to compiled code.
Array = jax.Array | np.ndarray


def static() -> Any:
    """Mark a field as part of a record's structure, in place of a leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """Base of frozen dataclasses that are pytrees.

    `register_dataclass` flattens in C++, which a Python loop of jitted calls feels.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return type(self)(**(vars(self) | changes))


@jax.tree_util.register_static
class Fixed:
    """Wraps any object as a static part of a pytree, so that transformations pass it through."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and (
            self.value is other.value or (self.value == other.value) is True
        )

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __repr__(self) -> str:
        return f"Fixed({self.value!r})"


def select(mask: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on two pytrees of one structure, with a `()` mask: one boolean for each lane."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return a if a is b else jnp.where(jnp.broadcast_to(mask, b.shape), a, b)

    return jax.tree.map(choose, chosen, otherwise)
