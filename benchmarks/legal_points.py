"""`where` beside declared constraints, on problems whose optimum lies on the region's edge.

Instance 0 was used in tuning.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row

RUNS, BUDGET, SIZE = 12, 4_000, 10


class Problem(NamedTuple):
    """`fn` is 0 at the best point whose `limits` are at most 0."""

    fn: Callable
    space: object
    limits: Callable
    target: float = 1e-3


def sphere(x):
    return jnp.sum(x**2)


def bit_widths(rng, layers=24):
    """The error of rounding falls fourfold with each bit. The optimum is by dynamic programming."""
    weights = rng.integers(1, 30, layers)
    errors = rng.lognormal(0, 1, layers) * weights
    limit = int(3.2 * weights.sum())
    least = np.zeros(limit + 1)
    for size, error in zip(weights, errors, strict=True):
        shifted = [np.r_[np.full(size * x, np.inf), least] + error * 4.0**-x for x in range(2, 9)]
        least = np.min([x[: limit + 1] for x in shifted], axis=0)

    def excess(bits):
        return jnp.sum(errors * 4.0**-bits) / least[-1] - 1

    return Problem(excess, cc.Int(2, 8, shape=layers), lambda bits: bits @ weights - limit, 0.01)


def problems(seed):
    rng = np.random.default_rng(seed)
    normals = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0][:5]
    normal = normals[0]
    box = cc.Float(-5, 5, shape=SIZE)
    unit_box = cc.Float(0, 1, shape=SIZE)
    return {
        "a plane": Problem(lambda x: sphere(x) - 4, box, lambda x: 2 - x @ normal),
        "a corner of five planes": Problem(lambda x: sphere(x) - 5, box, lambda x: 1 - normals @ x),
        "a ball, 3e-10 of the box": Problem(
            lambda x: (x - 2) @ normal + 1, box, lambda x: sphere(x - 2) - 1
        ),
        "a simplex, 3e-7 of it": Problem(
            lambda x: sphere(x - 1) - 8.1, unit_box, lambda x: x.sum() - 1
        ),
        "a slab, 2e-6 of it": Problem(
            lambda x: sphere(x) - 4, box, lambda x: abs(x @ normal - 2) - 1e-5
        ),
        "24 bit widths, to 1%": bit_widths(rng),
    }


def cell(problem, fn, where, seed):
    """The median evaluations to the target, and how many runs got there unless all did."""
    options = {"key": seed, "runs": RUNS, "max_evaluations": BUDGET, "progress": False}
    try:
        result = cc.minimize(fn, problem.space, where=where, target=problem.target, **options)
    except ValueError as error:
        assert "No legal point" in str(error)
        return "refused"
    solved = int(np.sum(result.status == cc.Status.TARGET_REACHED))
    median = f"{np.median(result.evaluations):,.0f}" if 2 * solved > RUNS else "–"
    return median + f" ({solved})" * (solved < RUNS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instance", type=int, default=1_000)
    seed = parser.parse_args().instance
    environment()
    header("region", "`where`, numbers", "`where`, booleans", "declared constraints")
    for name, problem in problems(seed).items():
        fn, _, limits, _ = problem

        def declared(x, fn=fn, limits=limits):
            return cc.Outcome(fn(x), jnp.ravel(limits(x)))

        ways = (fn, limits), (fn, lambda x, limits=limits: limits(x) <= 0), (declared, None)
        row(name, *(cell(problem, *way, seed) for way in ways))


if __name__ == "__main__":
    main()
