"""Many small arrays in a few buffers.

Each array that a jitted call returns costs a few microseconds, which in a Python loop is more
than all the arithmetic of a generation.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from catcma_jax._kernels.lanes import with_contiguous_lanes
from catcma_jax._kernels.record import Array, Record, static

# XLA's CPU runtime takes a program's kernels in turn if none of them touches a larger buffer than
# this. Otherwise it deals them out to threads, which for one small run takes longer than they do.
_SEQUENTIAL_BYTES = 512


class Place(NamedTuple):
    """Where one leaf of a packed pytree is stored.

    Attributes:
        buffer: The index of its buffer.
        start: Its offset in a shared buffer, or `None` if it has the buffer to itself.
        shape: Its shape, without lanes or leading run axes.
        dtype: Its dtype. The bits of uint32 are stored as int32, which saves a buffer.
    """

    buffer: int
    start: int | None
    shape: tuple[int, ...]
    dtype: np.dtype


class Packed(Record):
    """A pytree whose scalars and vectors share a few buffers. Matrices keep their own.

    Attributes:
        buffers: The data.
        structure: The structure of the original pytree.
        places: Where each of its leaves is stored.
    """

    buffers: tuple[jax.Array, ...]
    structure: PyTreeDef = static()
    places: tuple[Place, ...] = static()

    def unpack(self, lanes: bool = True) -> Any:
        """The original pytree. The buffers end in the lanes if `lanes`, or else any runs lead."""
        buffers = with_contiguous_lanes(self.buffers) if lanes else self.buffers

        def leaf(place: Place) -> jax.Array:
            buffer = buffers[place.buffer]
            if place.start is None:
                return buffer
            span = slice(place.start, place.start + math.prod(place.shape))
            if lanes:
                return _view(buffer[span], place.dtype).reshape(*place.shape, buffer.shape[-1])
            return _view(buffer[..., span], place.dtype).reshape(buffer.shape[:-1] + place.shape)

        return self.structure.unflatten(map(leaf, self.places))


def pack(tree: Any, runs: tuple[int, ...] | None = None, small: int = 0) -> Packed:
    """Join the small leaves of a pytree into one buffer for each dtype.

    If no leaf of a run exceeds `_SEQUENTIAL_BYTES`, no buffer does either: a full one is followed
    by another.

    Args:
        tree: A pytree of arrays. If all are NumPy arrays, so are the buffers.
        runs: The shape of the leading run axes that all leaves have, or `None` if they have lanes.
        small: Matrices of up to this many elements share the buffers too, which are never full.
    """
    leaves, structure = jax.tree.flatten(tree)
    own = slice(-1) if runs is None else slice(len(runs), None)
    structure, places = _layout(structure, tuple((x.shape[own], x.dtype) for x in leaves), small)
    groups: dict[int, list[Array]] = {}
    for x, place in zip(leaves, places, strict=True):
        size = math.prod(place.shape)
        flat = (size, x.shape[-1]) if runs is None else (*runs, size)
        stored = x if place.start is None else _view(x.reshape(flat), _stored_type(place.dtype))
        groups.setdefault(place.buffer, []).append(stored)
    xp: Any = jnp if any(isinstance(x, jax.Array) for x in leaves) else np
    axis = 0 if runs is None else -1
    buffers = tuple(xp.concatenate(x, axis) for x in groups.values())
    return Packed(with_contiguous_lanes(buffers) if runs is None else buffers, structure, places)


# Cached so that equal layouts are one object, which `jit` compares at once.
@functools.lru_cache(maxsize=256)
def _layout(
    structure: PyTreeDef, kinds: tuple[tuple[tuple[int, ...], np.dtype], ...], small: int
) -> tuple[PyTreeDef, tuple[Place, ...]]:
    """The structure and each leaf's `Place`, given the leaves' shapes and dtypes in `kinds`."""
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in kinds]
    is_limited = not small and max(sizes, default=0) <= _SEQUENTIAL_BYTES
    limit = _SEQUENTIAL_BYTES if is_limited else math.inf
    buffers: list[str | None] = []  # the name of each one's dtype, or None if it is not shared
    filled: list[int] = []  # the bytes in each so far
    places = []
    for (shape, dtype), size in zip(kinds, sizes, strict=True):
        shared = len(shape) < 2 or 0 < math.prod(shape) <= small
        kind = _stored_type(dtype).name if shared else None
        with_room = (
            i for i, x in enumerate(buffers) if shared and x == kind and filled[i] + size <= limit
        )
        index = next(with_room, len(buffers))
        if index == len(buffers):
            buffers.append(kind)
            filled.append(0)
        start = filled[index] // dtype.itemsize if shared else None
        places.append(Place(index, start, shape, dtype))
        filled[index] += size
    return structure, tuple(places)


def _stored_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.uint32 else dtype


def _view(x: jax.Array, dtype: np.dtype) -> jax.Array:
    return x if x.dtype == dtype else x.view(dtype)
