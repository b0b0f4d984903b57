"""Run the paper's three functions on the device at hand, and print quality and speed."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import catcma_jax as cc
from catcma_jax import problems

_TARGET = 1e-8
_PROBLEMS: dict[str, Callable[[int], problems.Problem]] = {
    "SphereCOM": problems.sphere_com,
    "RosenbrockCLO": problems.rosenbrock_clo,
    "MCProximity": problems.mc_proximity,
}


def _report(problem: problems.Problem, size: int, runs: int, variant: str) -> str:
    settings: dict[str, Any] = {
        "max_evaluations": 4000 * size,
        "target": _TARGET,
        "runs": runs,
        "progress": False,
    }
    search = functools.partial(
        cc.minimize, problem.fn, problem.space, key=0, variant=variant, **settings
    )
    seconds = []
    for _ in range(2):  # the first call also compiles
        start = time.perf_counter()
        result = jax.block_until_ready(search())
        seconds.append(time.perf_counter() - start)
    solved, spent = np.asarray(result.fitness) <= _TARGET, np.asarray(result.evaluations)
    median = np.quantile(np.where(solved, spent, np.inf), 0.5, method="lower")
    return (
        f"{solved.mean():7.0%}{median:20,.0f}{max(0, seconds[0] - seconds[1]):11.1f}"
        f"{seconds[1]:9.2f}{spent.sum() / seconds[1]:16,.0f}"
    )


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m catcma_jax", description=__doc__)
    parser.add_argument("--size", type=int, default=5, help="reals, categoricals and choices")
    parser.add_argument("--runs", type=int, default=256, help="independent runs of each function")
    parser.add_argument("--variant", default="default", choices=["default", "paper", "igo"])
    args = parser.parse_args()
    if args.size < 2 or args.runs < 1:
        parser.error("--size must be at least 2, and --runs at least 1")
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"catcma_jax {cc.__version__}, jax {jax.__version__}, {devices}")
    print(f"{args.runs} runs of variant {args.variant} at size {args.size}, to {_TARGET:g}\n")
    print(f"{'':14} solved  median evaluations  compile s    run s   evaluations/s")
    for name, make in _PROBLEMS.items():
        try:
            print(
                f"{name:14}{_report(make(args.size), args.size, args.runs, args.variant)}",
                flush=True,
            )
        except ValueError as error:  # past a limit of size
            parser.error(str(error))


if __name__ == "__main__":
    _main()
