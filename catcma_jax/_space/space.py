"""A user's pytree of variables, as flat arrays of codes."""

import copy
import functools
from collections.abc import Callable, Collection, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.record import Array
from catcma_jax._space import containers
from catcma_jax._space.conditions import BranchCondition, Conditions
from catcma_jax._space.declaration import Declaration, Slot, naming_in_errors
from catcma_jax._space.listed import Categorical
from catcma_jax._space.point import UNKNOWN, Point, code_types
from catcma_jax._space.ranges import Float, Int
from catcma_jax._space.variable import Variable


class Space:
    """A checked space, which converts between the user's params and the codes of a `Point`.

    Its arrays have no lanes, and may have any leading axes.

    Attributes:
        dtype: The float type of the search.
        names: A short name for each variable.
        slots: The place of each variable's codes.
        sizes: How many free elements each kind (field of `Point`) has.
        conditions: When each of those is active, or `None` if all always are.
        condition_of: For each slot, the number of its condition from 1, or 0 if it has none.
        guesses_units: Whether the `init` of some `Float` sets the unit of its coordinates.
        has_traced_floats: Whether some `Float` is a stand-in for one with traced arguments.
    """

    def __init__(self, space: Any, dtype: np.dtype) -> None:
        declared = Declaration(space, dtype)
        self.dtype, self.names = dtype, declared.names
        self.slots, self.sizes = declared.slots, declared.sizes
        self.conditions = self.under(declared.branch_conditions, declared.condition_of)
        self._code_types = code_types(dtype)._asdict()
        self._root, self.condition_of = containers.node_of(space), declared.condition_of
        self.has_traced_floats = bool(declared.traced_floats)
        self.guesses_units = any(
            not np.array_equal(v._start(True)[1], v._start(False)[1])
            for v in self.free("reals")
            if isinstance(v.init, np.ndarray)
        )

    def without_guessed_units(self) -> "Space":
        """The same space, in the coordinates that checkpoints before format 4 have."""
        space = copy.copy(self)
        space.guesses_units = False
        vars(space).pop("_key", None)
        return space

    def comparable_with(self, names: Collection[str]) -> "Space":
        """The same space, whose plain choices of these names also compare equal to the names."""
        space = copy.copy(self)
        space.slots = [
            slot._replace(variable=slot.variable._comparable_with(names))
            if isinstance(slot.variable, Categorical)
            else slot
            for slot in self.slots
        ]
        return space

    def with_slack(self) -> "Space":
        """The same space, whose `Float`s also accept values a little outside their bounds."""
        space = copy.copy(self)
        space.slots = [
            slot._replace(variable=slot.variable._with_slack())
            if isinstance(slot.variable, Float)
            else slot
            for slot in self.slots
        ]
        return space

    def under(
        self, branch_conditions: Sequence[BranchCondition], condition_of: Sequence[int]
    ) -> Conditions | None:
        """This space's `Conditions` under these branch conditions, or `None` if there are none.

        `condition_of` has the number of each slot's condition, from 1, or 0 if it is always active.
        """
        members: dict[str, list[tuple[int, int]]] = {kind: [] for kind in Point._fields}
        for (_, _, kind, span), condition in zip(self.slots, condition_of, strict=True):
            members[kind].append((condition, span.stop - span.start))
        return (
            Conditions(tuple(branch_conditions), Point(*map(tuple, members.values())))
            if branch_conditions
            else None
        )

    @functools.cached_property
    def description(self) -> str:
        """One line for each variable. Equal for equal spaces, in any process."""
        return "\n".join(f"{slot.path} = {slot.variable._description}" for slot in self.slots)

    @functools.cached_property
    def columns(self) -> list[str]:
        """Each variable's name in a flat record."""
        return [f"params.{name}" for name in self.names]

    def free(self, kind: str) -> list[Any]:
        """The variables of a kind that are not constant."""
        return [s.variable for s in self.slots if s.kind == kind and s.variable._free.any()]

    def heights(self) -> np.ndarray:
        """The number of categories, K, of each free categorical element, `(N_ca,)`."""
        counts = np.array([len(v._options.values) for v in self.free("categories")], int)
        return counts.repeat([v._free.sum() for v in self.free("categories")])

    def probabilities(self) -> np.ndarray:
        """The starting probabilities of all free categorical elements, joined as `(Σ K,)`."""
        return np.concatenate([v._start().ravel() for v in self.free("categories")])

    def labels(self, kind: str) -> list[tuple[str, tuple[str, ...]]]:
        """A short name for each free element of a kind, with the names of a category's choices."""
        return [
            (f"{name}{index or ''}", v._options.names if isinstance(v, Categorical) else ())
            for name, (_, v, own_kind, _) in zip(self.names, self.slots, strict=True)
            if own_kind == kind
            for index in np.argwhere(v._free.reshape(v.shape)).tolist()
        ]

    def params(self, values: Sequence[Any], as_declared: bool = True) -> Any:
        """The space's containers, with one of `values` for each slot in the place of its variable.

        If `as_declared`, dicts have their keys in the order that the user wrote. JAX would sort
        them.
        """
        return containers.fill(self._root, iter(values), as_declared)

    def values(self, point: Point, batch: tuple[int, ...] = ()) -> list[Any]:
        """What a traced objective receives for each variable, with leading axes `batch`."""
        return self._map_variables(jnp, point, batch, lambda v, codes: v._value(codes, self.dtype))

    def plain(self, point: Point, batch: tuple[int, ...] = ()) -> list[Any]:
        """What a Python objective receives for each variable, from NumPy codes."""
        return self._map_variables(np, point, batch, lambda v, codes: v._plain(np.array(codes)))

    def each_plain(self, points: Point, count: int) -> list[Any]:
        """The params that a Python objective receives for each of `(count, ...)` points."""
        columns = self._map_variables(np, points, (count,), lambda v, codes: v._each_plain(codes))
        return containers.fill_each(self._root, iter(columns), count)

    def json(self, point: Point, batch: tuple[int, ...] = ()) -> list[Any]:
        """Each variable's value as JSON can hold it, from NumPy codes."""
        return self._map_variables(np, point, batch, lambda v, codes: v._json(np.asarray(codes)))

    def shown(self, point: Point) -> dict[str, Any]:
        """One point's active variables by short name, with values as JSON can hold them."""
        satisfied = self.conditions.satisfied(point, -1) if self.conditions else [True]
        named = zip(self.names, self.json(point), self.condition_of, strict=True)
        return {name: value for name, value, number in named if satisfied[number]}

    def points(self, params: Any, name: str, count: int) -> Point:
        """The `(count, ...)` codes of params in which every value has a leading axis `count`.

        `name` is what error messages call `params`.
        """
        return self._codes(params, name, [(count,)], may_lack=False)

    def partial_point(self, params: Any, name: str, count: int | None = None) -> Point:
        """The codes of params whose dicts may lack variables, which get `UNKNOWN`'s codes.

        With a `count`, the codes have that leading axis, and each value may have it too. `name` is
        what error messages call `params`.
        """
        batches = [()] if count is None else [(), (count,)]
        return self._codes(params, name, batches, may_lack=True)

    def of_reals(self, tree: Any, name: str, batch: tuple[int, ...]) -> Array:
        """The `(*batch, N_co)` numbers that a tree like the params has for the free reals.

        They need not be legal values: the tree may be a gradient. Its other leaves are ignored.
        `name` is what error messages call it.
        """
        parts = []
        given = list(containers.find(self._root, tree, name))
        xp: Any = jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(given)) else np
        for slot, values in zip(self.slots, given, strict=True):
            variable = slot.variable
            if slot.kind != "reals" or not variable._free.any():
                continue
            with naming_in_errors(slot, f"{name} does not fit "):
                if values is containers.LEFT_OUT or values is None:
                    raise ValueError("it has no value.")
                values = xp.asarray(values)
                if values.dtype.kind in "cUSO":
                    raise TypeError(f"expected real numbers, got {values.dtype}.")
                if values.shape != (shape := batch + variable.shape):
                    raise ValueError(f"expected values of shape {shape}, got {values.shape}.")
            with np.errstate(over="ignore"):
                parts.append(_free_part(variable, values.reshape(*batch, -1)).astype(self.dtype))
        return xp.concatenate(parts, -1)

    def inits(self, key: jax.Array, first: int) -> Point:
        """Call the variables' `init` functions, and return their values (not codes) as a `Point`.

        Elements without such a function are NaN, and a kind without any is `None`. The function in
        slot i gets the raw `(2,)` key, folded with `first + i`.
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

    def has_inits(self) -> bool:
        """Whether any variable has a function as its `init`."""
        return any(callable(getattr(slot.variable, "init", None)) for slot in self.slots)

    def zeros(self, batch: tuple[int, ...] = ()) -> Point:
        """Codes of the right shapes and dtypes."""
        sizes = self.sizes.items()
        return Point(*(np.zeros((*batch, n), self.code_type(k)) if n else None for k, n in sizes))

    def unflattened(self, codes: np.ndarray) -> Point:
        """The point or points whose `flat_codes` are along the last axis."""
        parts = []
        start = 0
        for kind, size in self.sizes.items():
            own = codes[..., start : start + size]
            parts.append(own.astype(self.code_type(kind)) if size else None)
            start += size
        return Point(*parts)

    def code_type(self, kind: str) -> np.dtype:
        """The dtype of a kind's codes."""
        return self._code_types[kind]

    def _map_variables(
        self,
        xp: ModuleType,
        point: Point,
        batch: tuple[int, ...],
        value: Callable[[Variable, Any], Any],
    ) -> list[Any]:
        """`value(variable, codes)` for each slot, with codes of shape `(*batch, *variable.shape)`.

        Constant elements, which a point leaves out, are filled in. `xp` is `numpy` or `jax.numpy`.
        """
        values = []
        for _, variable, kind, span in self.slots:
            free = variable._free
            if span.stop - span.start == free.size:
                codes = getattr(point, kind)[..., span]
            else:
                constants = variable._constants().astype(self.code_type(kind))
                codes = xp.broadcast_to(constants, (*batch, free.size))
                if free.any():
                    searched = getattr(point, kind)[..., span.start + (free.cumsum() - 1).clip(0)]
                    codes = xp.where(np.broadcast_to(free, codes.shape), searched, codes)
            values.append(value(variable, codes.reshape(batch + variable.shape)))
        return values

    def _codes(
        self, params: Any, name: str, batches: Sequence[tuple[int, ...]], may_lack: bool
    ) -> Point:
        """Check a user's params, and convert them to codes.

        Args:
            params: The space's containers, with values in the place of variables.
            name: What error messages call them.
            batches: The leading axes that a value may have. The codes all get the last of these.
            may_lack: Whether a missing variable gets `UNKNOWN`'s code, or else is an error.
        """
        parts: dict[str, list[Any]] = {kind: [] for kind in Point._fields}
        given = list(containers.find(self._root, params, name))
        xp: Any = jnp if _checks.is_traced(given) else np
        for slot, values in zip(self.slots, given, strict=True):
            variable, batch = slot.variable, batches[-1]
            with naming_in_errors(slot, f"{name} does not fit "):
                if values is containers.LEFT_OUT and not may_lack:
                    raise ValueError("it has no value.")
                codes = _in_any_batch(slot, values, self.dtype, batches)
            if variable._free.any():
                codes = xp.broadcast_to(codes, batch + variable.shape).reshape(*batch, -1)
                parts[slot.kind].append(
                    _free_part(variable, codes).astype(self.code_type(slot.kind))
                )
        return Point(*(xp.concatenate(part, -1) if part else None for part in parts.values()))

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return (
            containers.structure(self._root),
            self.dtype,
            self.guesses_units,
            tuple(slot.variable for slot in self.slots),
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Space) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self.description)


def _in_any_batch(
    slot: Slot, values: Any, dtype: np.dtype, batches: Sequence[tuple[int, ...]]
) -> Any:
    """One variable's codes, for values whose leading axes are any one of `batches`."""
    variable, errors = slot.variable, []
    if values is containers.LEFT_OUT:
        return np.full(variable.shape, getattr(UNKNOWN, slot.kind))
    if isinstance(values, containers.Rows):
        if (len(values),) not in batches:
            raise ValueError(f"expected leading axes {batches[-1]}, got {len(values)} branches.")
        return np.stack([_in_any_batch(slot, row, dtype, [()]) for row in values])
    for batch in batches:
        try:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                codes = variable._codes(values, dtype, len(batch))
            if np.shape(codes) == batch + variable.shape:
                return codes
            expected = " or ".join(str(each + variable.shape) for each in batches)
            raise ValueError(f"expected values of shape {expected}, got {np.shape(codes)}.")
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _free_part(variable: Variable, flat: Array) -> Array:
    """The free elements of a variable's `(..., size)` array."""
    return flat if variable._free.all() else flat[..., np.flatnonzero(variable._free)]
