"""Time this library beside cmaes, evosax and fcmaes in one run, on whatever device JAX has."""

import argparse
import os
import resource

import jax

import catcma_jax as cc
from benchmarks import contenders as c
from benchmarks.common import environment, header, row
from catcma_jax._ask_tell.optimiser import parts


def headline(rounds):
    peer, evosax = c.with_cmaes(10, 10, 100), c.with_evosax(10, 1024, 20, 12)
    batch, with_margin = c.scanned(10, 10, 1024, 50), c.with_catcmawm(500)
    cases = [
        ("minimize(runs=1024)", c.minimized(10, 10, 1024, 200), "cmaes.CatCMA", peer),
        ("jit(vmap(scan)), 1,024 runs", batch, "cmaes.CatCMA", peer),
        ("one run under scan", c.scanned(10, 10, None, 200), "cmaes.CatCMA", peer),
        ("a Python loop of ask and tell", c.python_loop(10, 10, 200), "cmaes.CatCMA", peer),
        (
            "1,024 runs, 10 floats only",
            c.scanned(10, 0, 1024, 50, population_size=12),
            "evosax",
            evosax,
        ),
        (
            'variant="default", 1,024 runs',
            c.scanned(10, 10, 1024, 50, variant="default"),
            "the paper's variant",
            batch,
        ),
        (
            "one evaluation with jit=False, no surrogate",
            c.in_python(2000),
            "cmaes.CatCMAwM",
            with_margin,
        ),
    ]
    c.race([peer, evosax, with_margin, *(case[1] for case in cases)], rounds)
    header("case", "compile s", "µs", "peer", "peer's µs", "speed ratio")
    for name, ours, peer_name, theirs in cases:
        times = f"{ours.microseconds:.1f}", peer_name, f"{theirs.microseconds:.1f}"
        row(
            name,
            f"{ours.compile_seconds:.1f}",
            *times,
            f"{theirs.microseconds / ours.microseconds:.3g}",
        )


def dimensions(rounds):
    header("floats", "runs", "compile s", "µs", "× evosax", "× cmaes.CMA")
    for n, batch, cycles in [(3, 1024, 300), (30, 128, 32), (100, 16, 8), (1000, 2, 1)]:
        # Whole cycles, so that each decomposition is timed.
        cycle = parts(cc.CatCMA(cc.Float(shape=n), variant="paper"))[1].decomposition_interval
        generations = cycle * cycles
        # The peers do the same work in every generation, so a few are enough.
        few = 3 if n > 100 else generations
        peer = c.with_cmaes(n, 0, few)
        for runs in (None, batch):
            ours, evosax = c.scanned(n, 0, runs, generations), c.with_evosax(n, runs, few)
            c.race([ours, evosax, peer], max(2, rounds // 4))
            ratios = [f"{x.microseconds / ours.microseconds:.3g}" for x in (evosax, peer)]
            row(n, runs or 1, f"{ours.compile_seconds:.1f}", f"{ours.microseconds:,.1f}", *ratios)


def native(rounds):
    header("floats", "µs", "fcmaes's µs", "speed ratio")
    for n, generations in [(3, 100), (10, 400), (30, 400), (100, 200), (300, 100)]:
        space = cc.Float(shape=n, init=1.0)
        ours = c.scan_of(c.ellipsoid(n), space, None, generations, variant="default")
        peer = c.with_fcmaes(n, generations)
        c.race([ours, peer], rounds if n < 100 else max(2, rounds // 3))
        times = (f"{x.microseconds:,.1f}" for x in (ours, peer))
        row(n, *times, f"{peer.microseconds / ours.microseconds:.2f}")


def scale(rounds):
    cases = {
        "1,024 runs": c.minimized(10, 10, 1024, 100),
        "100,000 runs": c.minimized(10, 10, 100_000, 100),
    }
    c.race(cases.values(), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cases["1,024 runs, 20 times as long"] = c.minimized(10, 10, 1024, 2000)
    cases["the same with a progress bar"] = c.minimized(10, 10, 1024, 2000, progress=True)
    c.race([case for name, case in cases.items() if "100,000" not in name], max(2, rounds // 3))
    header("minimize", "compile s", "µs")
    for name, case in cases.items():
        row(name, f"{max(0, case.compile_seconds):.1f}", f"{case.microseconds:.2f}")
    print(f"\nPeak memory of the process with 100,000 runs: {peak:.2f} GB")


def main():
    named = {part.__name__: part for part in (headline, dimensions, native, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=named, default="headline")
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--cpu-devices", type=int, default=os.cpu_count())
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", args.cpu_devices)
    environment()
    named[args.part](args.rounds)


if __name__ == "__main__":
    main()
