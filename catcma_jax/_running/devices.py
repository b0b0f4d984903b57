"""Spreading work over devices and hosts, and over a CPU's caches."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from catcma_jax import _checks
from catcma_jax._kernels.lanes import CACHE_LINE
from catcma_jax._kernels.record import Record, Tree, static
from catcma_jax._optimiser.plan import Plan
from catcma_jax._running.search import HISTORY_LENGTH

MOST_FLOATS_PER_DEVICE = 2**32

_AXIS = "catcma"
# A chunk of runs should stay in a core's cache from one generation to the next.
_CHUNK_FLOATS = 180_000
_WIDEST_CHUNK = 256
_LANES_A_CHUNK_COSTS = 8  # beyond its own, in starting its kernels


class Placement(Record):
    """How runs are laid out: on each device, `chunks` batches of `lanes` runs, in turn.

    Attributes:
        runs: How many were asked for, or `None` for one without a run axis. The last is repeated
            to fill the layout.
        mesh: The devices, or `None` for wherever the caller is.
        splits_population: Whether the devices share out one run's points, in place of the runs.
        home: Without a mesh, the sharding beside the caller's committed data, if there are any.
    """

    runs: int | None = static()
    chunks: int = static()
    lanes: int = static()
    mesh: Mesh | None = static()
    splits_population: bool = static()
    home: Any = static()

    @property
    def spans_hosts(self) -> bool:
        """Whether other processes take part, and have to make the same calls."""
        return self.mesh is not None and self.mesh.is_multi_process

    def put(self, tree: Tree) -> Tree:
        """Copy shared arrays to the devices once, for all the calls that will read them."""
        if self.spans_hosts or not _checks.is_outermost():
            return tree
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec()))

    def beside_data(self, tree: Tree) -> Tree:
        """Commit new runs to where they would end up anyway, which spares compiling again."""
        if self.splits_population:
            return self.put(tree)
        return tree if self.home is None else jax.device_put(tree, self.home)

    def padded(self, tree: Tree) -> Tree:
        """Fill the last axis of each leaf up to the layout."""
        devices = self._run_mesh.size if self._run_mesh else 1
        extra = devices * self.chunks * self.lanes - (self.runs or 1)
        return jax.tree.map(lambda x: _repeat_last(x, extra, -1), tree)

    def gathered(self, tree: Tree) -> Tree:
        """Drop the padding. With several hosts, each then holds every run."""
        tree = jax.tree.map(lambda x: x[..., : self.runs or 1], tree)
        if self.mesh is None or not self.spans_hosts:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))

    def fetched(self, tree: Tree) -> Tree:
        """Arrays of all the runs, on this host."""
        if self.spans_hosts:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(np.asarray, tree)

    def least_of_all_hosts(self, number: float) -> float:
        """One number for all hosts, whose clocks and wishes differ, to keep them in step."""
        if not self.spans_hosts:
            return number
        return float(multihost_utils.process_allgather(np.float32(number)).min())

    def on_each_device(self, function: Callable[..., Tree], shared: Any, *runs: Any) -> Tree:
        """`function(shared, *runs)`, with the last axis of `runs` and of the result split."""
        if self._run_mesh is None:
            return function(shared, *runs)

        # Specs count axes from the front, and only tracing tells how many the results have.
        def runs_first(*arguments: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), function(*arguments))

        by_last_axis = jax.tree.map(lambda x: PartitionSpec(*[None] * (x.ndim - 1), _AXIS), runs)
        result = jax.shard_map(
            runs_first,
            mesh=self._run_mesh,
            in_specs=(PartitionSpec(), *by_last_axis),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )(shared, *runs)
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

    def points_on_a_device(self, size: int) -> int:
        """How many of a population's points a device evaluates."""
        return -(-size // self.mesh.size) if self.mesh and self.splits_population else size

    def over_population(
        self, function: Callable[[Any, Any], Tree], shared: Any, points: Any, size: int
    ) -> Tree:
        """`function(shared, points)`, with the leading axis of `points` and the result split."""
        if self.mesh is None or not self.splits_population:
            return function(shared, points)
        extra = -size % self.mesh.size
        result = jax.shard_map(
            lambda *arguments: lax.all_gather(function(*arguments), _AXIS, tiled=True),
            mesh=self.mesh,
            in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(shared, jax.tree.map(lambda x: _repeat_last(x, extra, 0), points))
        return jax.tree.map(lambda x: x[:size], result)

    @property
    def _run_mesh(self) -> Mesh | None:
        return None if self.splits_population else self.mesh


@contextlib.contextmanager
def for_own_programs() -> Iterator[None]:
    """Enough of `on_the_cpu` to call what it has compiled. Debugging flags are the objective's."""
    with (
        jax.enable_x64(True),
        jax.transfer_guard_host_to_device("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),
    ):
        yield


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """The settings for a search's own work, where an accelerator is the objective's to use."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    device = jax.local_devices(backend="cpu" if not platforms or "cpu" in platforms else None)[0]
    with (
        for_own_programs(),
        jax.default_device(device),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def side_by_side(runs: int | None) -> Placement:
    """All runs in one batch, wherever the caller is."""
    return Placement(runs, 1, runs or 1, None, False, None)


def place(
    plan: Plan, runs: int | None, devices: Any, shard_population: bool, data: Any
) -> Placement:
    """Lay out a compiled search, whose objective reads `data`."""
    home = _home(data) if _checks.is_outermost() else None
    mesh = _mesh(devices, plan.size if shard_population else runs or 1, shard_population, home)
    n, categoricals = plan.coordinates.size, len(plan.heights)
    gaussians = (1 + plan.recipe.touring) * 2 * n * (n if plan.covariance == "full" else 4)
    floats = gaussians + 2 * int(plan.heights.sum()) + plan.constraints * (plan.constraints + n)
    if team := plan.team:
        columns = n + categoricals + plan.objectives + plan.constraints
        floats = team.members * floats + team.front_size * columns
    share = -(-(runs or 1) // (mesh.size if mesh and not shard_population else 1))
    chunks, lanes = 1, share
    if (mesh.devices.flat[0].platform if mesh else jax.default_backend()) == "cpu":
        chunks, lanes = _chunks(share, floats + plan.size * (n + categoricals) + 1)
    if (held := chunks * lanes * (floats + HISTORY_LENGTH)) > MOST_FLOATS_PER_DEVICE:
        raise ValueError(
            f"runs={runs:,} of this size would hold {held:,} numbers on each device, and the limit"
            f' is {MOST_FLOATS_PER_DEVICE:,}. Make fewer at a time, or use covariance="low-rank".'
        )
    splits = shard_population and mesh is not None
    return Placement(runs, chunks, lanes, mesh, splits, None if mesh else home)


def _chunks(runs: int, floats: int) -> tuple[int, int]:
    """How many chunks a core takes in turn, and their lanes, for runs of so many floats."""
    lines = int(np.clip(_CHUNK_FLOATS // floats, CACHE_LINE, _WIDEST_CHUNK)) // CACHE_LINE
    if runs <= lines * CACHE_LINE:
        return 1, runs
    # Whole cache lines, and an odd number of them, so that rows do not evict each other.
    widths = [CACHE_LINE * n for n in range(lines | 1, lines // 2, -2)]
    lanes = min(widths, key=lambda lanes: -(-runs // lanes) * (lanes + _LANES_A_CHUNK_COSTS))
    return -(-runs // lanes), lanes


def _mesh(devices: Any, pieces: int, is_asked_for: bool, home: Any) -> Mesh | None:
    """The devices for so many pieces of work, or `None` to leave it where the caller is."""
    is_under_a_mesh = not jax.sharding.get_abstract_mesh().empty
    if devices is not None:
        devices = _checked(devices)
        if is_under_a_mesh:
            raise ValueError("devices cannot be chosen under jax.set_mesh or shard_map.")
    else:
        # A trace cannot see where its arrays will be, so it must not bring other devices.
        is_placed = jax.config.values["jax_default_device"] or home or not _checks.is_outermost()
        devices = jax.devices()
        if is_under_a_mesh or min(pieces, len(devices)) == 1 or (is_placed and not is_asked_for):
            return None
    spans_hosts = len({device.process_index for device in devices}) > 1
    return Mesh(np.array(devices if spans_hosts else devices[:pieces]), (_AXIS,))


def _checked(devices: Any) -> Sequence[Any]:
    given = devices.devices if isinstance(devices, Mesh) else devices
    listed = list(np.array(given, dtype=object).ravel())
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be some of jax.devices(), not {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must differ, and be of one platform, but are {listed}.")
    return listed


def _home(data: Any) -> Any:
    """Replicated over the devices that the first committed array has."""
    for x in jax.tree.leaves(data):
        if isinstance(x, jax.Array) and x.committed:
            mesh = getattr(x.sharding, "mesh", None)
            return x.sharding if mesh is None else NamedSharding(mesh, PartitionSpec())
    return None


def _repeat_last(x: jax.Array, times: int, axis: int) -> jax.Array:
    if not times:
        return x
    last = lax.slice_in_dim(x, -1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, times, axis)], axis)
