"""How long a first search keeps its caller waiting, in new processes with no compilation cache.

The space is five bounded floats, an integer and two categorical variables. The peer is a jitted
scan of evosax's CMA_ES, with 8 floats and 200 generations. Imports are not timed, and nor is
the making of its solver, which takes about as long as its first call.
"""

import argparse
import collections
import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row

CACHE = "JAX_COMPILATION_CACHE_DIR"


def search(bound=5, centre=1.0, **options):
    space = {
        "x": cc.Float(-bound, bound, shape=5),
        "n": cc.Int(0, 9),
        "a": cc.Categorical(3),
        "b": cc.Categorical(4),
    }
    goal = np.full(5, centre, np.float32)

    def fn(p):
        return ((p["x"] - goal) ** 2).sum() + abs(p["n"] - 3) + (p["a"] != 1) + (p["b"] != 2)

    return cc.minimize(fn, space, key=0, progress=False, **options)


def evosax():
    from evosax.algorithms import CMA_ES

    solver = CMA_ES(population_size=10, solution=jnp.zeros(8))
    params = solver.default_params

    def step(state, key):
        x, state = solver.ask(key, state, params)
        return solver.tell(key, x, jnp.sum(x**2, axis=1), state, params)[0], None

    @jax.jit
    def run(key):
        return jax.lax.scan(step, solver.init(key, jnp.ones(8), params), jax.random.split(key, 200))

    return {"first": lambda: run(jax.random.key(0))}


def ours(**options):
    return lambda: {
        "first": lambda: search(**options),
        "new closure": lambda: search(centre=2.0, **options),
        "new bound": lambda: search(bound=6, **options),
    }


CASES = {
    "evosax": evosax,
    "compiled, 2,000 evaluations": ours(max_evaluations=2_000),
    "compiled, 100 evaluations, with the surrogate": ours(max_evaluations=100),
    "jit=False, 100 evaluations, without it": ours(max_evaluations=100, jit=False, surrogate=False),
    "the same with the surrogate": ours(max_evaluations=100, jit=False),
}


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def in_a_new_process(name, **variables):
    variables = {k: x for k, x in os.environ.items() if k != CACHE} | variables
    command = [sys.executable, "-m", "benchmarks.waiting", "--case", name]
    output = subprocess.run(command, env=variables, check=True, capture_output=True, text=True)
    return json.loads(output.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, help="time this one, in this process")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if args.case:
        print(json.dumps({name: seconds(call) for name, call in CASES[args.case]().items()}))
        return
    environment()
    with tempfile.TemporaryDirectory() as folder:
        ways = {
            "first, unoptimised": {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
            "first, cached": {CACHE: folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"},
        }
        names, peer, times = list(CASES)[1:], [], collections.defaultdict(list)
        for name in names:
            in_a_new_process(name, **ways["first, cached"])
        for name in names * args.rounds:
            peer.append(in_a_new_process("evosax")["first"])
            calls = in_a_new_process(name)
            calls |= {way: in_a_new_process(name, **x)["first"] for way, x in ways.items()}
            times[name].append(list(calls.values()))
    header(f"as a share of evosax's {np.median(peer):.1f} s", *calls)
    for name in names:
        row(name, *(f"{x:.2f}" for x in np.median(times[name], axis=0) / np.median(peer)))


if __name__ == "__main__":
    main()
