"""Spreading work over devices and hosts, and over a CPU's caches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from catcma_jax._kernels.record import Tree

_AXIS = "catcma"
# A chunk of runs should stay in a core's cache from one generation to the next.
_CHUNK_FLOATS = 180_000
_WIDEST_CHUNK = 256


@dataclasses.dataclass(frozen=True)
class Placement:
    """How runs are laid out: on each device, `chunks` batches of `lanes` runs, in turn.

    Attributes:
        runs: How many were asked for. The last is repeated to fill the layout.
        mesh: The devices, or `None` for wherever the caller is.
    """

    runs: int
    mesh: Mesh | None
    chunks: int
    lanes: int

    def padded(self, tree: Tree) -> Tree:
        """Fill the last axis of each leaf up to the layout."""
        extra = (self.mesh.size if self.mesh else 1) * self.chunks * self.lanes - self.runs
        return jax.tree.map(lambda x: _repeat_last(x, extra, -1), tree)

    def gathered(self, tree: Tree) -> Tree:
        """Drop the padding. With several hosts, each then holds every run."""
        return self.everywhere(jax.tree.map(lambda x: x[..., : self.runs], tree))

    def everywhere(self, tree: Tree) -> Tree:
        """Make arrays readable on every host."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))

    def on_each_device(self, function: Callable[..., Tree], batch: Any, *shared: Any) -> Tree:
        """`function(batch, *shared)`, with the last axis of `batch` and the result split."""
        if self.mesh is None:
            return function(batch, *shared)

        def by_last_axis(tree: Any) -> Any:
            return jax.tree.map(lambda x: PartitionSpec(*[None] * (x.ndim - 1), _AXIS), tree)

        # Specs count axes from the front, and only tracing tells how many the results have.
        def runs_first(*arguments: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), function(*arguments))

        specs = (by_last_axis(batch), *[PartitionSpec()] * len(shared))
        result = jax.shard_map(
            runs_first,
            mesh=self.mesh,
            in_specs=specs,
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )(batch, *shared)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), result)

    def chunk_by_chunk(self, function: Callable[[Tree], Tree], batch: Tree) -> Tree:
        """Update one device's runs, a chunk at a time and in place."""
        if self.chunks == 1:
            return function(batch)

        def update(chunk: jax.Array, batch: Tree) -> Tree:
            start = chunk * self.lanes
            old = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, self.lanes, -1), batch)
            return jax.tree.map(
                lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start, -1),
                batch,
                function(old),
            )

        return lax.fori_loop(0, self.chunks, update, batch)


def place(runs: int, floats_per_run: int) -> Placement:
    """Lay out runs over all devices."""
    mesh = mesh_for(runs)
    share = -(-runs // (mesh.size if mesh else 1))
    widest = share
    if jax.default_backend() == "cpu":
        widest = int(np.clip(_CHUNK_FLOATS // floats_per_run // 16 * 16, 16, _WIDEST_CHUNK))
    chunks = -(-share // widest)
    return Placement(runs, mesh, chunks, lanes=widest if chunks > 8 else -(-share // chunks))


def mesh_for(pieces: int) -> Mesh | None:
    """The devices for so many pieces of work, or `None` where there is nothing to spread."""
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:pieces]
    if pieces == 1 or len(devices) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return Mesh(np.array(devices), (_AXIS,))


def over_devices(function: Callable[[Any], jax.Array], params: Any, mesh: Mesh) -> jax.Array:
    """`vmap(function)(params)`, with each device taking some of the points."""
    count = len(jax.tree.leaves(params)[0])
    params = jax.tree.map(lambda x: _repeat_last(x, -count % mesh.size, 0), params)

    def evaluate(share: Any) -> jax.Array:
        return lax.all_gather(jax.vmap(function)(share), _AXIS, tiled=True)

    return jax.shard_map(
        evaluate,
        mesh=mesh,
        in_specs=PartitionSpec(_AXIS),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(params)[:count]


def _repeat_last(x: jax.Array, times: int, axis: int) -> jax.Array:
    if not times:
        return x
    last = lax.slice_in_dim(x, -1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, times, axis)], axis)
