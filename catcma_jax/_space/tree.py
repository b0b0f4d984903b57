"""A user's pytree of variables, as flat arrays of codes."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._space.listed import Categorical
from catcma_jax._space.ranges import Float, Int
from catcma_jax._space.variable import Variable, integer_type


class Point(NamedTuple):
    """The codes of a space's free elements, by kind. A kind that it lacks is `None`.

    Attributes:
        reals: The values of `Float`s, `(..., N_co)`.
        levels: The positions of `Int`s and `Ordinal`s, `(..., N_in)`.
        categories: The indices of `Categorical`s, `(..., N_ca)`.
    """

    reals: Any
    levels: Any
    categories: Any


class Slot(NamedTuple):
    """Where a variable's free elements lie in a `Point`."""

    path: str
    variable: Variable
    kind: str
    span: slice


class Tree:
    """The structure of a space. Its arrays have no lanes, and any leading axes."""

    def __init__(self, space: Any, dtype: np.dtype) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten_with_path(space, is_leaf=_is_leaf)
        self.dtype = dtype
        self.names = [jax.tree_util.keystr(k, simple=True, separator=".") or "x" for k, _ in leaves]
        self.slots: list[Slot] = []
        self.sizes = dict.fromkeys(Point._fields, 0)
        for keys, variable in leaves:
            path = "space" + jax.tree_util.keystr(keys)
            if not isinstance(variable, Variable):
                raise TypeError(f"{path} is {variable!r}, not a variable. {_advice(variable)}")
            kind = "categories" if isinstance(variable, Categorical) else "levels"
            kind = "reals" if isinstance(variable, Float) else kind
            start = self.sizes[kind]
            self.sizes[kind] += int(variable._free.sum())
            self.slots.append(Slot(path, variable, kind, slice(start, self.sizes[kind])))
            with _blaming(self.slots[-1]):
                variable._check_fits(dtype)
        if not leaves:
            raise ValueError(f"The space {space!r} is empty: it needs at least one variable.")

    @functools.cached_property
    def description(self) -> str:
        """One line for each variable. Equal for equal spaces, in any process."""
        return "\n".join(f"{slot.path} = {slot.variable._description}" for slot in self.slots)

    def free(self, kind: str) -> list[Any]:
        """The variables of a kind that are not constant."""
        return [s.variable for s in self.slots if s.kind == kind and s.variable._free.any()]

    def labels(self, kind: str) -> list[tuple[str, Any]]:
        """A short name for each free element of a kind, with its variable."""
        return [
            (f"{name}{index or ''}", slot.variable)
            for name, slot in zip(self.names, self.slots, strict=True)
            if slot.kind == kind
            for index in np.argwhere(slot.variable._free.reshape(slot.variable.shape)).tolist()
        ]

    def leaves(self, params: Any) -> list[Any]:
        """What stands in the place of each variable."""
        try:
            return self._structure.flatten_up_to(params)
        except (TypeError, ValueError) as error:
            raise ValueError(f"params must have the structure of the space. {error}") from None

    def params(self, point: Point, batch: tuple[int, ...]) -> Any:
        """The values that a traced objective receives, with leading axes `batch`."""
        return self.build(jnp, point, batch, lambda v, codes: v._value(codes, self.dtype))

    def plain(self, point: Point, batch: tuple[int, ...] = ()) -> Any:
        """The values that a Python objective receives, from NumPy codes."""
        return self.build(np, point, batch, lambda v, codes: v._plain(np.array(codes)))

    def build(
        self, xp: Any, point: Point, batch: tuple[int, ...], value: Callable[[Any, Any], Any]
    ) -> Any:
        """The space with `value(variable, codes)` in the place of each variable."""
        leaves = []
        for _, variable, kind, span in self.slots:
            free = variable._free
            if free.all():
                codes = getattr(point, kind)[..., span]
            else:
                constants = variable._constants().astype(self.code_type(kind))
                codes = xp.broadcast_to(constants, (*batch, free.size))
                if free.any():
                    moving = getattr(point, kind)[..., span.start + (free.cumsum() - 1).clip(0)]
                    codes = xp.where(np.broadcast_to(free, codes.shape), moving, codes)
            leaves.append(value(variable, codes.reshape(batch + variable.shape)))
        return jax.tree.unflatten(self._structure, leaves)

    def point(self, params: Any, count: int) -> Point:
        """The codes of values that have a leading axis `count`."""
        parts: dict[str, list[Any]] = {kind: [] for kind in Point._fields}
        for slot, values in zip(self.slots, self.leaves(params), strict=True):
            with _blaming(slot), jax.numpy_rank_promotion("allow"):
                codes = slot.variable._codes(values, self.dtype)
                expected = (count, *slot.variable.shape)
                if np.shape(codes) != expected:
                    raise ValueError(f"expected values of shape {expected}, got {np.shape(codes)}.")
            if slot.variable._free.any():
                codes = _free_part(slot.variable, codes.reshape(count, -1))
                parts[slot.kind].append(codes.astype(self.code_type(slot.kind)))
        return Point(*(jnp.concatenate(part, 1) if part else None for part in parts.values()))

    def drawn_starts(self, key: jax.Array, first: int) -> Point:
        """The values, not codes, that `init` functions draw, with NaN for the other elements.

        Each gets the `(2,)` key, folded with its own number from `first` on.
        """
        starts: dict[str, Any] = dict.fromkeys(Point._fields)
        for number, slot in enumerate(self.slots, first):
            variable = slot.variable
            if isinstance(variable, Float | Int) and callable(variable.init):
                own_key = jax.random.wrap_key_data(key, impl="threefry2x32")
                values = variable.init(
                    jax.random.fold_in(own_key, np.uint32(number)), variable.shape
                )
                if np.shape(values) not in (variable.shape, ()):
                    raise ValueError(
                        f"The init of {slot.path} must return shape {variable.shape},"
                        f" but returned {np.shape(values)}."
                    )
                values = jnp.broadcast_to(jnp.asarray(values, self.dtype), variable.shape)
                if starts[slot.kind] is None:
                    starts[slot.kind] = jnp.full(self.sizes[slot.kind], jnp.nan, self.dtype)
                free = _free_part(variable, values.ravel())
                starts[slot.kind] = starts[slot.kind].at[slot.span].set(free)
        return Point(**starts)

    def code_type(self, kind: str) -> np.dtype:
        """The dtype of a kind's codes."""
        types = {"reals": self.dtype, "levels": integer_type(self.dtype)}
        return types.get(kind, np.dtype(np.int32))

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self._structure, self.dtype, tuple(slot.variable for slot in self.slots)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self.description)


@contextlib.contextmanager
def _blaming(slot: Slot) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{slot.path} = {slot.variable!r}: {error}") from None


def _free_part(variable: Variable, flat: Any) -> Any:
    return flat if variable._free.all() else flat[..., np.flatnonzero(variable._free)]


def _is_leaf(node: Any) -> bool:
    """Stop at a list that holds no variable, so that the advice can see all of it."""
    if not isinstance(node, list | tuple):
        return False
    inside = jax.tree.leaves(node)
    return bool(inside) and not any(isinstance(leaf, Variable) for leaf in inside)


def _advice(leaf: Any) -> str:
    items = list(leaf) if isinstance(leaf, list | tuple) else []
    are_numbers = bool(items) and all(type(x) in (int, float) for x in items)
    if are_numbers and len(items) == 2:
        low, high = items
        return f"For bounds, write cc.Float({low}, {high}) or cc.Int({low}, {high})."
    if are_numbers:
        return f"Did you mean cc.Ordinal({items}), or cc.Categorical({items})?"
    if isinstance(leaf, range):
        return f"Did you mean cc.Ordinal({leaf}), or cc.Int(low, high)?"
    if isinstance(leaf, type) and issubclass(leaf, Variable):
        return f"Call it: cc.{leaf.__name__}(...)."
    if isinstance(leaf, int | float | np.ndarray | jax.Array) and not isinstance(leaf, bool):
        return "For a start, write cc.Float(init=value); for a constant, cc.Float(value, value)."
    return f"Did you mean cc.Categorical({items or [leaf]})?"
