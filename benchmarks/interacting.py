"""Categories that move the optimum: the share of runs that get below 1e-6, beside cmaes.

Each seed has its own instance. Every problem's optimum is 0.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row

TARGET = 1e-6


def rotations(rng, count, n):
    return np.linalg.qr(rng.normal(size=(count, n, n)))[0]


def switches(rng):
    """Five bits, each of which is best on."""
    matrix, vector = rng.normal(size=(5, 5)), rng.normal(size=5)
    unit = [x / np.linalg.norm(x) for x in (matrix, vector)]
    return *unit, rng.integers(2, size=5)


def mask(x, c, _, goal, off):
    return (c == off).sum() + ((x * (c != off) - goal) ** 2).sum()


def shifted(reach, middle):
    def value(x, c, moves, goal, off):
        on = 1.0 * (c != off)
        return (1 - on).sum() + ((x - reach * moves @ (on - middle) - goal) ** 2).sum()

    return value


def basins(count, n, decades, rotated=False):
    """A basin for each choice of the first variable. Any others only add their own cost."""

    def instance(rng):
        scales = 10 ** rng.uniform(-decades / 2, decades / 2, (count, n, 1))
        if rotated:
            scales = 10 ** np.linspace(0, decades, n)[:, None]
        shapes = scales * (rotations(rng, count, n) if rotated else np.eye(n))
        floors = rng.permutation(count) / count
        return rng.uniform(-3, 3, (count, n)), shapes, floors, rng.integers(5, size=6)

    return instance


def bowl(x, c, centres, shapes, floors, right):
    idle = (c[1:] != right[: len(c) - 1]).sum()
    return floors[c[0]] + ((shapes[c[0]] @ (x - centres[c[0]])) ** 2).sum() + idle


def valley(x, c, centres, shapes, floors, _):
    y = shapes[c[0]] @ (x - centres[c[0]]) + 1
    return floors[c[0]] + (100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum()


def parts(rng):
    return rng.normal(size=(3, 4, 4)), np.stack([rng.permutation(4) for _ in range(3)]) / 4


def summed(x, c, moves, costs):
    return costs[np.arange(3), c].sum() + ((x - moves[np.arange(3), c].sum(0)) ** 2).sum()


def winding(x, c, centres, shapes, floors, _):
    """A channel along a cubic curve, with walls that are not quadratic."""
    y = shapes[c[0]] @ (x - centres[c[0]])
    walls = abs(y[1:] - 0.3 * y[:-1] ** 3 + 0.5 * y[:-1]) ** 1.5
    return floors[c[0]] + 30 * walls.sum() + y[0] ** 2


def steep(x, c, centres, shapes, floors, _):
    """Cones, whose floors lie close together."""
    return 0.05 * floors[c[0]] + ((shapes[c[0]] @ (x - centres[c[0]])) ** 2).sum() ** 0.5


def saturating(x, c, centres, shapes, floors, right):
    """Each basin levels off, as an error rate does. The idle variables' costs span decades."""
    squared = ((shapes[c[0]] @ (x - centres[c[0]])) ** 2).sum()
    idle = ((c[1:] != right[: len(c) - 1]) * np.logspace(-2, 1, len(c) - 1)).sum()
    return floors[c[0]] + 5 * squared / (4 + squared) + idle


def twins(x, c, centres, shapes, floors, right):
    """Two variables, each of which moves and turns its own half of the reals."""
    first, second = (
        bowl(half, c[i : i + 1], centres * sign, shapes, floors[::sign], right)
        for i, half, sign in [(0, x[:3], 1), (1, x[3:], -1)]
    )
    return first + second


# Name: reals, their bound, the counts of choices, the instance of a generator, the value, budget.
PROBLEMS = {
    "mask": (5, 8, [2] * 5, switches, mask, 3000),
    "shift 4": (5, 8, [2] * 5, switches, shifted(4, 0), 3000),
    "shift 8": (5, 8, [2] * 5, switches, shifted(8, 0.5), 3000),
    "8 basins": (4, 5, [8], basins(8, 4, 1), bowl, 3000),
    "64 basins": (4, 8, [4] * 3, parts, summed, 3000),
    "5 curved valleys": (4, 5, [5], basins(5, 4, 0, True), valley, 6000),
    "6 bowls of condition 1e4": (5, 5, [6], basins(6, 5, 2, True), bowl, 6000),
    "a dozen choices": (6, 5, [12], basins(12, 6, 1), bowl, 6000),
    "6 idle variables": (4, 5, [6] + [5] * 6, basins(6, 4, 1), bowl, 6000),
}
# The first three played no part in tuning the local search. The last two shaped its screening.
PROBLEMS |= {
    "6 winding channels": (3, 5, [6], basins(6, 3, 0, True), winding, 6000),
    "4 bowls of condition 1e6": (4, 5, [4], basins(4, 4, 3, True), bowl, 6000),
    "twice 5 bowls of condition 100": (6, 5, [5, 5], basins(5, 3, 1, True), twins, 6000),
    "a dozen cones": (4, 5, [12], basins(12, 4, 1), steep, 6000),
    "8 level basins, 4 idle variables": (4, 5, [8] + [5] * 4, basins(8, 4, 1), saturating, 6000),
}


def space_of(n, bound, counts):
    return cc.Float(-bound, bound, shape=n), [cc.Categorical(count) for count in counts]


def compiled(problem, seeds, scale=1.0, **options):
    *shape, instance, value, budget = problem
    data = jax.tree.map(
        lambda *x: np.stack(x), *(instance(np.random.default_rng(s)) for s in seeds)
    )

    def one(seed, data):
        fn = lambda p: scale * value(p[0], jnp.stack(p[1]), *data)  # noqa: E731
        limits = {"max_evaluations": budget, "target": scale * TARGET}
        result = cc.minimize(fn, space_of(*shape), key=seed, **limits, **options)
        return jnp.where(result.status == cc.Status.TARGET_REACHED, result.evaluations, jnp.inf)

    return np.asarray(jax.jit(jax.vmap(one))(np.array(seeds), data))


def in_python(problem, seeds, scale=1.0, **options):
    *shape, instance, value, budget = problem

    def one(seed):
        data = instance(np.random.default_rng(seed))
        fn = lambda p: scale * value(p[0], np.array(p[1]), *data)  # noqa: E731
        limits = {"max_evaluations": budget, "target": scale * TARGET, "progress": False}
        result = cc.minimize(fn, space_of(*shape), key=seed, jit=False, **limits, **options)
        return result.evaluations if result.status == cc.Status.TARGET_REACHED else np.inf

    return np.array([one(seed) for seed in seeds])


def peer(problem, seeds, scale=1.0):
    import cmaes

    n, bound, counts, instance, value, budget = problem

    def one(seed):
        data, spent = instance(np.random.default_rng(seed)), 0
        while True:
            solver = cmaes.CatCMAwM(
                [[-bound, bound]] * n, c_space=counts, seed=seed * budget + spent
            )
            while not solver.generation or not solver.should_stop():
                points = [solver.ask() for _ in range(solver.population_size)]
                values = [scale * value(p.x, p.c.argmax(axis=1), *data) for p in points]
                if (spent := spent + len(points)) > budget or min(values) < scale * TARGET:
                    return spent if spent <= budget else np.inf
                solver.tell(list(zip(points, values, strict=True)))

    return np.array([one(seed) for seed in seeds])


def with_a_surrogate(problem, seeds, scale):
    return in_python(problem, seeds, scale, surrogate=True)


def main():
    solvers = {solver.__name__: solver for solver in (compiled, in_python, with_a_surrogate, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+", choices=solvers)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), help="a range")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the values")
    args = parser.parse_args()
    environment()
    header("problem", "budget", *args.solvers)
    for name, problem in PROBLEMS.items():
        spent = [solvers[x](problem, range(*args.seeds), args.scale) for x in args.solvers]
        row(name, problem[-1], *(f"{np.isfinite(x).sum()} ({np.median(x):,.0f})" for x in spent))


if __name__ == "__main__":
    main()
