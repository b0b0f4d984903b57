"""The paper's comparison with CASMOPOLITAN (Wan et al., 2021), on its three functions at size 5.

It runs the authors' code from a checkout that you name, which needs PyTorch, GPyTorch and SciPy.
Their runs are slow, so each is kept in `results/` and is not made again.
"""

import argparse
import collections.abc
import contextlib
import functools
import io
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import catcma_jax as cc
from benchmarks import suite
from benchmarks.common import environment, header, output, row
from benchmarks.small_budgets import best_so_far

SIZE, BOUND, BUDGET = 5, 3, 400
OURS = {
    "the paper's variant": {"variant": "paper"},
    "the default": {"surrogate": False},
    "the surrogate": {"surrogate": True},
}


@functools.cache
def instances(name):
    """The space, and a function from a seed to a shifted and relabelled objective."""
    fn, space = suite.paper_problem(name, SIZE)
    evaluate = jax.jit(lambda disguise, p: suite.disguised(fn, *disguise)(p))
    return (
        space | {"x": cc.Float(-BOUND, BOUND, shape=SIZE, init=space["x"].init)},
        lambda seed: functools.partial(
            evaluate, suite.disguise(jax.random.key(10**6 + seed), SIZE)
        ),
    )


def their_optimiser(checkout, seed):
    """CASMOPOLITAN, with the defaults of its authors' command line."""
    import random

    import torch

    collections.Callable = collections.abc.Callable  # they import it from where Python 3.9 had it
    sys.path.insert(0, str(checkout))
    from bo.optimizer_mixed import MixedOptimizer

    torch.set_num_threads(1)
    for set_seed in (random.seed, np.random.seed, torch.manual_seed):
        set_seed(seed)
    bound, categorical, real = np.full(SIZE, float(BOUND)), np.arange(SIZE), SIZE + np.arange(SIZE)
    options = {"n_init": 20, "use_ard": False, "acq": "ei", "kernel_type": "mixed"}
    return MixedOptimizer(np.full(SIZE, SIZE), -bound, bound, real, categorical, **options)


def their_run(checkout, name, seed, minutes):
    """The best value after each evaluation that it makes in so many minutes of processor time."""
    path = output(f"casmopolitan-{name}-{seed}-{minutes:g}.txt")
    if not path.exists():
        fn, optimiser, values = instances(name)[1](seed), their_optimiser(checkout, seed), []
        end = time.process_time() + 60 * minutes
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            while len(values) < BUDGET and time.process_time() < end:
                points = optimiser.suggest(1)
                values.append(float(fn({"c": points[0, :SIZE].astype(int), "x": points[0, SIZE:]})))
                optimiser.observe(points, values[-1:])
        np.savetxt(path, values)
    return np.minimum.accumulate(np.loadtxt(path))


def compare(checkout, name, seeds, minutes):
    """Rows of each seed's best value, up to as many evaluations as all their runs made."""
    theirs = [their_run(checkout, name, seed, minutes) for seed in range(seeds)]
    common, (space, instance) = min(map(len, theirs)), instances(name)
    curves = {"CASMOPOLITAN": theirs} | {
        solver: [best_so_far(instance(s), space, BUDGET, s, **options)[0] for s in range(seeds)]
        for solver, options in OURS.items()
    }
    for solver, runs in curves.items():
        at = [", ".join(f"{x[:k][-1]:.2g}" for x in runs) for k in (50, 100, common, BUDGET)]
        row(
            name,
            solver,
            *at[:2],
            f"{at[2]} ({common})",
            at[3],
            ", ".join(str(len(x)) for x in runs),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of github.com/xingchenwan/Casmopolitan")
    parser.add_argument("--functions", nargs="+", choices=suite.PAPER, default=suite.PAPER)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--minutes", type=float, default=20, help="for each of their runs")
    args = parser.parse_args()
    if not (args.checkout / "bo" / "optimizer_mixed.py").exists():
        parser.error(f"{args.checkout} is no checkout of CASMOPOLITAN: it lacks bo/")
    environment()
    header("function", "solver", "50", "100", "as far as all got", "at the end", "evaluations")
    for name in args.functions:
        compare(args.checkout, name, args.seeds, args.minutes)


if __name__ == "__main__":
    main()
