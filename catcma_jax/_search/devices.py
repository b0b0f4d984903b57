"""Spreading work over devices and hosts, and over a CPU's caches."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from catcma_jax._annealing import annealer
from catcma_jax._configuration.components import has_local_search, uses_gradient
from catcma_jax._core.config import Config
from catcma_jax._gradients import run as gradients
from catcma_jax._jax_internals.backends import cpu_device
from catcma_jax._jax_internals.compiler_options import can_use_several_devices
from catcma_jax._jax_internals.tracing import first_committed, is_outermost, platform_for, setting
from catcma_jax._kernels.record import Record, Tree, static
from catcma_jax._local_search.discrete import search as discrete
from catcma_jax._search.stages import HISTORY_LENGTH

MOST_FLOATS_PER_DEVICE = 2**32

_AXIS = "catcma"
# A chunk of runs should stay in a core's cache from one generation to the next.
_CHUNK_FLOATS = 180_000
_WIDEST_CHUNK = 256  # lanes
_CACHE_LINE = 16  # lanes of float32
_LANES_A_CHUNK_COSTS = 8  # beyond its own, in starting its kernels


class Placement(Record):
    """How runs are laid out: on each device, `chunks` batches of `lanes` runs, in turn.

    Attributes:
        runs: How many were asked for, or `None` for one without a run axis. Some are repeated to
            fill the layout.
        mesh: The devices, or `None` for wherever the caller is.
        splits_population: Whether the devices share out one run's points, in place of the runs.
        data_sharding: Without a mesh, where the caller's committed data are, if there are any.
    """

    runs: int | None = static()
    chunks: int = static()
    lanes: int = static()
    mesh: Mesh | None = static()
    splits_population: bool = static()
    data_sharding: Sharding | None = static()

    @property
    def spans_hosts(self) -> bool:
        """Whether other processes take part, and have to make the same calls."""
        return self.mesh is not None and self.mesh.is_multi_process

    def put(self, tree: Tree) -> Tree:
        """Copy arrays that all runs share to the devices once, for all later calls."""
        if self.spans_hosts or not is_outermost():
            return tree
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec()))

    def beside_data(self, tree: Tree) -> Tree:
        """Commit new runs to the devices of the objective's data.

        The first step would move them there anyway, and the second would then compile again.
        """
        if self.splits_population:
            return self.put(tree)
        return tree if self.data_sharding is None else jax.device_put(tree, self.data_sharding)

    def padded(self, tree: Tree) -> Tree:
        """Split the lanes evenly among the devices, and fill each one's layout with its last run.

        As each device has its own padding, `gathered` need not move runs between them.
        """
        devices, share = self._shares

        def pad(x: jax.Array) -> jax.Array:
            x = _repeat_last(x, devices * share - x.shape[-1], -1)
            by_device = x.reshape(*x.shape[:-1], devices, share)
            return lax.collapse(_repeat_last(by_device, self._capacity - share, -1), x.ndim - 1)

        return jax.tree.map(pad, tree) if self._has_padding else tree

    def gathered(self, tree: Tree) -> Tree:
        """Drop the lanes that `padded` added. With several hosts, each then holds every run."""
        devices, share = self._shares

        def unpad(x: jax.Array) -> jax.Array:
            by_device = x.reshape(*x.shape[:-1], devices, self._capacity)
            return lax.collapse(by_device[..., :share], x.ndim - 1)[..., : self.runs or 1]

        tree = jax.tree.map(unpad, tree) if self._has_padding else tree
        if self.mesh is None or not self.spans_hosts:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))

    def fetched(self, tree: Tree) -> Tree:
        """NumPy copies of arrays with lanes, which have the runs of every host."""
        if self.spans_hosts:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(np.asarray, tree)

    def least_of_all_hosts(self, number: float) -> float:
        """The least of every host's `number`. Their clocks differ, and they must decide alike."""
        if not self.spans_hosts:
            return number
        return float(multihost_utils.process_allgather(np.float32(number)).min())

    def on_each_device(self, function: Callable[..., Tree], shared: object, *runs: object) -> Tree:
        """`function(shared, *runs)` on each device, for its share of the lanes of `runs`."""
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
        """`function` of one device's runs, `lanes` of them at a time so that they stay cached."""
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
        """`function(shared, points)` of `(size, ...)` points, split if `splits_population`."""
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

    @property
    def _shares(self) -> tuple[int, int]:
        """How many devices the runs are split among, and the most runs that one of them gets."""
        devices = self._run_mesh.size if self._run_mesh else 1
        return devices, -(-(self.runs or 1) // devices)

    @property
    def _capacity(self) -> int:
        """The lanes on a device, padding included."""
        return self.chunks * self.lanes

    @property
    def _has_padding(self) -> bool:
        return self._shares[0] * self._capacity > (self.runs or 1)


@contextlib.contextmanager
def for_own_programs() -> Iterator[None]:
    """The part of `on_the_cpu` that calling compiled code needs. It is quicker to enter.

    The caller's debugging flags are off in it: they are meant for the objective.
    """
    with (
        jax.enable_x64(True),
        jax.transfer_guard_host_to_device("allow"),
        jax.disable_jit(False),
        jax.debug_nans(False),
    ):
        yield


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """The settings for a Python search's own work: float64, and no accelerator."""
    with (
        for_own_programs(),
        jax.default_device(cpu_device()),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def one_batch(runs: int | None) -> Placement:
    """All runs in one batch, wherever the caller is."""
    return Placement(runs, 1, runs or 1, None, False, None)


def place(
    config: Config, runs: int | None, devices: object, shard_population: bool, data: object
) -> Placement:
    """Lay out a compiled search.

    Args:
        config: The search's, which says how large a run is.
        runs: As in `minimize`.
        devices: As in `minimize`.
        shard_population: As in `minimize`.
        data: A pytree of the arrays that the objective reads. If any is committed, the search stays
            beside it.
    """
    data_sharding = _sharding_beside(data) if is_outermost() else None
    mesh = _mesh(
        devices,
        config.population_size if shard_population else runs or 1,
        shard_population,
        data_sharding,
    )
    share = -(-(runs or 1) // (mesh.size if mesh and not shard_population else 1))
    chunks, lanes = 1, share
    if (mesh.devices.flat[0].platform if mesh else platform_for(data)) == "cpu":
        points = config.population_size * config.code_count
        chunks, lanes = _chunks(share, _floats_of_a_run(config) + points + 1)
    check_size(config, runs or 1, chunks * lanes)
    splits = shard_population and mesh is not None
    return Placement(runs, chunks, lanes, mesh, splits, None if mesh else data_sharding)


def check_size(config: Config, runs: int, on_a_device: int) -> None:
    """Refuse so many `runs` if the state of those `on_a_device` would be past the limit."""
    total = on_a_device * (_floats_of_a_run(config) + HISTORY_LENGTH)
    if total > MOST_FLOATS_PER_DEVICE:
        raise ValueError(
            f"runs={runs:,} of this size would hold {total:,} numbers on each device, and the"
            f" limit is {MOST_FLOATS_PER_DEVICE:,}."
            ' Make fewer at a time, or use covariance="low-rank".'
        )


def _floats_of_a_run(config: Config) -> int:
    """About how many numbers the state of one run holds."""
    n = config.coordinates.size
    gaussians = (1 + has_local_search(config)) * 2 * n * (n if config.covariance == "full" else 4)
    floats = (
        gaussians
        + 2 * int(config.category_counts.sum())
        + config.all_constraints * (config.all_constraints + n)
    )
    if has_local_search(config) and discrete.is_used(config):
        floats += discrete.state_size(config)
    if config.arrangements:
        floats += annealer.state_size(config.arrangements)
    if uses_gradient(config):
        floats += gradients.state_size(config)
    return config.state_size(floats)


def _chunks(runs: int, floats: int) -> tuple[int, int]:
    """The number of chunks and the lanes in each, for `runs` that each hold so many floats."""
    lines = int(np.clip(_CHUNK_FLOATS // floats, _CACHE_LINE, _WIDEST_CHUNK)) // _CACHE_LINE
    if runs <= lines * _CACHE_LINE:
        return 1, runs
    # Whole cache lines, and an odd number of them, so that rows do not evict each other.
    widths = [_CACHE_LINE * n for n in range(lines | 1, lines // 2, -2)]
    lanes = min(widths, key=lambda lanes: -(-runs // lanes) * (lanes + _LANES_A_CHUNK_COSTS))
    return -(-runs // lanes), lanes


def _mesh(
    devices: object, pieces: int, is_asked_for: bool, data_sharding: Sharding | None
) -> Mesh | None:
    """The devices for so many pieces of work, or `None` to leave it where the caller is.

    Without `devices` it takes them all, unless the caller has placed the work already. A sharded
    population that `is_asked_for` overrules that.
    """
    is_under_a_mesh = not jax.sharding.get_abstract_mesh().empty
    if devices is not None:
        devices = _checked(devices)
        if is_under_a_mesh:
            raise ValueError("devices cannot be chosen under jax.set_mesh or shard_map.")
    else:
        # A trace cannot see where its arrays will be, so it must not bring other devices.
        is_placed = setting("jax_default_device") or data_sharding or not is_outermost()
        devices = jax.devices()
        if is_under_a_mesh or min(pieces, len(devices)) == 1 or (is_placed and not is_asked_for):
            return None
    if not can_use_several_devices():
        devices = [x for x in devices if x.process_index == jax.process_index()][:1] or devices
    spans_hosts = len({device.process_index for device in devices}) > 1
    return Mesh(np.array(devices if spans_hosts else devices[:pieces]), (_AXIS,))


def _checked(devices: object) -> Sequence[jax.Device]:
    given = devices.devices if isinstance(devices, Mesh) else devices
    listed = list(np.array(given, dtype=object).ravel())
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be some of jax.devices(), not {devices!r}.")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices must differ, and be of one platform, but are {listed}.")
    return listed


def _sharding_beside(data: object) -> Sharding | None:
    """A sharding that replicates over the devices of the first committed array, if there is one."""
    if (committed := first_committed(data)) is None:
        return None
    mesh = getattr(committed.sharding, "mesh", None)
    return committed.sharding if mesh is None else NamedSharding(mesh, PartitionSpec())


def _repeat_last(x: jax.Array, times: int, axis: int) -> jax.Array:
    if not times:
        return x
    last = lax.slice_in_dim(x, -1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, times, axis)], axis)
