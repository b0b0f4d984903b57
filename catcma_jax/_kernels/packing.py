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
    """A pytree whose scalars and vectors share one buffer for each dtype. Matrices keep theirs.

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

    Args:
        tree: A pytree of arrays. If all are NumPy arrays, so are the buffers.
        runs: The shape of the leading run axes that all leaves have, or `None` if they have lanes.
        small: Matrices of up to this many elements share the buffers too.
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
    filled: dict[str | int, int] = {}  # elements so far, by dtype if shared and else by leaf
    places = []
    for number, (shape, dtype) in enumerate(kinds):
        shared = len(shape) < 2 or 0 < math.prod(shape) <= small
        name = _stored_type(dtype).name if shared else number
        start = filled.setdefault(name, 0)
        filled[name] += math.prod(shape)
        places.append(Place(list(filled).index(name), start if shared else None, shape, dtype))
    return structure, tuple(places)


def _stored_type(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.uint32 else dtype


def _view(x: jax.Array, dtype: np.dtype) -> jax.Array:
    return x if x.dtype == dtype else x.view(dtype)
