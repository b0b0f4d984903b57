"""Tuning two GPU kernels, for which every legal setting has been measured.

The times are those of Kernel Tuner's `AutoTuningAssociation/benchmark_hub` (MIT licence), in a
checkout that you name. A figure is the geometric mean, over the seeds, of the best setting's rank.
"""

import argparse
import contextlib
import functools
import gzip
import io
import json
import math
import random
import tempfile
import warnings
from pathlib import Path

import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row

BUDGETS = 50, 200
CARDS = "A100", "MI250X"
STRATEGIES = "bayes_opt", "dual_annealing", "genetic_algorithm", "greedy_ils", "pso"
STRATEGIES += "simulated_annealing", "random_sample"


def limits_of_convolution(p):
    """Numbers that are at most 0 for a legal setting."""
    width = p["block_size_x"] * p["tile_size_x"] + p["filter_width"] - 1
    height = p["block_size_y"] * p["tile_size_y"] + p["filter_height"] - 1
    return [
        p["block_size_x"] * p["block_size_y"] - 1024,
        p["use_shmem"] * width * height - (12 * 1024 - 1),
        p["use_padding"] - p["use_shmem"],
        p["use_padding"] * (p["block_size_x"] % 32 == 0),
    ]


def limits_of_dedispersion(p):
    threads = p["block_size_x"] * p["block_size_y"]
    strides = [p[f"tile_stride_{axis}"] + 1 - p[f"tile_size_{axis}"] for axis in "xy"]
    return [threads - 1024, *strides]


KERNELS = {"convolution": limits_of_convolution, "dedispersion": limits_of_dedispersion}


class Table:
    """The time of each legal setting of one kernel on one card. One that failed has NaN."""

    def __init__(self, checkout, kernel, card):
        path = checkout / "cachefiles" / f"{kernel}_milo" / f"{card}.json.gz"
        self.file = json.loads(gzip.decompress(path.read_bytes()))
        self.values = self.file["tune_params"]
        self.limits = KERNELS[kernel]
        times = {key: entry["time"] for key, entry in self.file["cache"].items()}
        self.times = {key: x if isinstance(x, float) else math.nan for key, x in times.items()}
        self.in_order = np.sort(list(self.times.values()))
        assert all(all(self.tests(entry)) for entry in self.file["cache"].values())

    def space(self):
        kinds = {False: cc.Ordinal, True: cc.Categorical}
        return {name: kinds[len(values) == 2](values) for name, values in self.values.items()}

    def tests(self, params):
        return [x <= 0 for x in self.limits(params)]

    def time(self, params):
        return self.times[",".join(str(params[name]) for name in self.values)]

    def with_constraints(self, params):
        return cc.Outcome(
            self.time(params) if all(self.tests(params)) else math.nan, self.limits(params)
        )

    def ranks(self, times):
        """That of the best among the first so many times, for each of the `BUDGETS`."""
        best = [np.nanmin([math.inf, *times[:budget]]) for budget in BUDGETS]
        return 1 + np.searchsorted(self.in_order, best)


def with_library(table, seeds, way):
    objective, where = {
        "`where`, with booleans": (table.time, table.tests),
        "`where`, with numbers": (table.time, table.limits),
        "declared constraints": (table.with_constraints, None),
    }[way]
    options = {"max_evaluations": BUDGETS[-1], "jit": False, "progress": False}
    results = (cc.minimize(objective, table.space(), where=where, key=x, **options) for x in seeds)
    return [table.ranks([trial["fitness"] for trial in result.trials]) for result in results]


def with_kernel_tuner(table, seeds, strategy):
    """One of its strategies, with its defaults, in its own simulation mode."""
    from kernel_tuner import tune_kernel

    def is_legal(*values):
        return all(
            table.tests(
                values[0] if len(values) == 1 else dict(zip(table.values, values, strict=True))
            )
        )

    kept = [*table.values, "time"]
    free = dict.fromkeys(["compile_time", "verification_time", "benchmark_time"], 0)
    cache = {key: {x: entry[x] for x in kept} | free for key, entry in table.file["cache"].items()}
    name = table.file["kernel_name"]
    ranks = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cache.json"
        path.write_text(json.dumps(table.file | {"cache": cache}))
        for seed in seeds:
            random.seed(seed)
            np.random.seed(seed)
            with (
                contextlib.redirect_stdout(io.StringIO()),
                warnings.catch_warnings(action="ignore"),
            ):
                trials, _ = tune_kernel(
                    name,
                    f"__global__ void {name}() {{}}",
                    table.file["problem_size"],
                    [],
                    table.values,
                    restrictions=is_legal,
                    cache=str(path),
                    simulation_mode=True,
                    strategy=strategy,
                    strategy_options={"max_fevals": BUDGETS[-1]},
                    quiet=True,
                )
            distinct = {tuple(x[name] for name in table.values): table.time(x) for x in trials}
            ranks.append(table.ranks(list(distinct.values())))
    return ranks


def main():
    ways = "`where`, with booleans", "`where`, with numbers", "declared constraints"
    solvers = {way: functools.partial(with_library, way=way) for way in ways}
    solvers |= {x: functools.partial(with_kernel_tuner, strategy=x) for x in STRATEGIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=1_000, help="the first seed")
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the solvers' names")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    tables = {f"{k}, {c}": Table(arguments.checkout, k, c) for k in KERNELS for c in CARDS}
    environment()
    header(f"rank after {' and '.join(map(str, BUDGETS))}", *tables, "all")
    for name, solver in solvers.items():
        if any(part in name for part in arguments.only):
            logarithms = [np.log(solver(table, seeds)).mean(axis=0) for table in tables.values()]
            means = np.exp([*logarithms, np.mean(logarithms, axis=0)])
            row(name, *(", ".join(f"{x:.3g}" for x in each) for each in means))


if __name__ == "__main__":
    main()
