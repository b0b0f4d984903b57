"""Time this library beside cmaes, evosax and fcmaes in one run, on whatever device JAX has."""

import argparse
import itertools
import os
import resource
from functools import partial

import jax

import catcma_jax as cc
from benchmarks import contenders as c
from benchmarks.common import environment, header, row

VARIANTS = "default", "paper"


def headline(rounds):
    catcma, evosax = c.with_cmaes(10, 10, 100), c.with_evosax(10, 1024, 20, 12)
    peers = {"cmaes.CatCMA": catcma, "evosax": evosax, "cmaes.CatCMAwM": c.with_catcmawm(500)}
    # Name: the peer, and the contender for a variant.
    cases = {
        "minimize(runs=1024)": ("cmaes.CatCMA", partial(c.minimized, 10, 10, 1024, 200)),
        "jit(vmap(scan)), 1,024 runs": ("cmaes.CatCMA", partial(c.scanned, 10, 10, 1024, 50)),
        "one run under scan": ("cmaes.CatCMA", partial(c.scanned, 10, 10, None, 200)),
        "a Python loop of ask and tell": ("cmaes.CatCMA", partial(c.python_loop, 10, 10, 200)),
        "1,024 runs, 10 floats only": (
            "evosax",
            partial(c.scanned, 10, 0, 1024, 50, population_size=12),
        ),
        "one evaluation with jit=False": ("cmaes.CatCMAwM", partial(c.in_python, 2000)),
    }
    ours = {name: [make(variant=x) for x in VARIANTS] for name, (_, make) in cases.items()}
    c.race([*peers.values(), *itertools.chain(*ours.values())], rounds)
    header("case", "compile s", "µs", "peer", "peer's µs", "speed ratio", "the paper's variant's")
    for name, (peer, _) in cases.items():
        default, theirs = ours[name][0], peers[peer].microseconds
        times = f"{default.compile_seconds:.1f}", f"{default.microseconds:.1f}"
        ratios = (f"{theirs / x.microseconds:.3g}" for x in ours[name])
        row(name, *times, peer, f"{theirs:.1f}", *ratios)


def dimensions(rounds):
    header("floats", "runs", "compile s", "µs", "× evosax", "× cmaes.CMA")
    for n, batch, generations in [(3, 1024, 300), (30, 128, 64), (100, 16, 32), (1000, 2, 16)]:
        few = 3 if n > 100 else generations  # the peers are slow there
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
        ours = c.scan_of(c.ellipsoid(n), space, None, generations)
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
