import json
import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import problems
from tests.helpers import mixed_loss, mixed_space, output_of, python, run, start_python

pytestmark = pytest.mark.cpu


def search(**options):
    """The search of `examples/multi_host.py`."""
    options = {"key": 0, "max_evaluations": 200, "runs": 11, "surrogate": False} | options
    return cc.minimize(*problems.sphere_com(5), **options)


def on_several_devices(everything):
    result = {
        "runs": search().fitness,
        "population": search(runs=None, shard_population=True).fitness,
    }
    if everything:
        opt, spec = cc.CatCMA(mixed_space()), jax.P("seeds")
        mesh = jax.make_mesh((jax.device_count(),), ("seeds",), (jax.sharding.AxisType.Auto,))
        result["own"] = jax.jit(
            jax.shard_map(own_loop(opt), mesh=mesh, in_specs=spec, out_specs=spec)
        )(jnp.arange(32))
        # Runs that are sharded without a shard_map stay on their devices too.
        seeds = jax.device_put(jnp.arange(32), jax.NamedSharding(mesh, spec))
        searches = jax.jit(jax.vmap(lambda key: run(opt, mixed_loss, opt.init(key), 2)))
        assert "all-gather" not in searches.lower(seeds).compile().as_text()
        # Batched LAPACK calls under shard_map can hang.
        wide = cc.minimize(
            jnp.linalg.norm, cc.Float(shape=130), key=0, max_evaluations=200, runs=64
        )
        assert np.all(wide.state.generation == 11)
    print(json.dumps(jax.tree.map(lambda x: x.tolist(), result)))


def own_loop(opt):
    def one(key):
        state = opt.restart(run(opt, mixed_loss, opt.init(key), 10))
        population = opt.encode(state, opt.ask(state).params)
        return opt.tell(state, population, jax.vmap(mixed_loss)(population.params)).best_fitness

    return jax.vmap(one)


@pytest.mark.parametrize("count", [pytest.param(2, marks=pytest.mark.slow), 4])
def test_the_same_key_gives_the_same_runs_on_any_number_of_devices(count):
    code = f"from tests.minimize.test_devices import *; on_several_devices({count == 2})"
    result = json.loads(python("-c", code, JAX_NUM_CPU_DEVICES=str(count)))
    np.testing.assert_allclose(result["runs"], search().fitness, rtol=1e-3)
    np.testing.assert_allclose(result["population"], search(runs=None).fitness, rtol=1e-3)
    if "own" in result:
        expected = jax.jit(own_loop(cc.CatCMA(mixed_space())))(jnp.arange(32))
        np.testing.assert_allclose(result["own"], expected, rtol=1e-2)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def start_host(*arguments):
    """JAX hangs if only one host finds a program with a collective in the persistent cache."""
    return start_python(*arguments, JAX_ENABLE_COMPILATION_CACHE="false")


def as_a_host(address, number):
    jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
    options = {"progress": True, "callback": lambda result: None} if number else {}
    print(search(max_evaluations=20_000, **options).evaluations.sum())


@pytest.mark.slow
def test_hosts_stay_in_step_when_only_one_shows_progress():
    code = f"from tests.minimize.test_devices import *; as_a_host({free_address()!r}, %d)"
    for output in output_of(*(start_host("-c", code % number) for number in range(2))):
        assert output.split()[-1] == "220000"


@pytest.mark.slow
def test_two_processes_give_the_same_runs():
    address = free_address()
    hosts = [start_host("examples/multi_host.py", address, 2, number) for number in range(2)]
    for output in output_of(*hosts):
        fitness = json.loads(re.search(r"of 2: (.*)", output)[1])
        np.testing.assert_allclose(fitness, search().fitness, rtol=1e-3)


@pytest.mark.slow
def test_the_jax_that_crashes_on_several_devices_gets_one():
    code = """
from tests.minimize.test_devices import *
jax.__version_info__ = (0, 11, 2)
print(*(len(search(**x).fitness.devices()) for x in ({}, {"devices": jax.devices()})))
"""
    assert python("-c", code, JAX_NUM_CPU_DEVICES="2") == "1 1\n"
