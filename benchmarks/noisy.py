"""Noisy objectives: the true value of the point returned, beside cmaes with adapted rates."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row


def instance(seed):
    rng = np.random.default_rng(seed)
    shift, rotation = rng.uniform(-2, 2, 10), np.linalg.qr(rng.normal(size=(10, 10)))[0]
    return shift, rotation, rng.integers(5, size=5)


def sphere(xp, x, shift, *_):
    return ((x - shift) ** 2).sum()


def ellipsoid(xp, x, shift, rotation, _):
    return ((np.logspace(0, 1.5, 10) * (rotation @ (x - shift))) ** 2).sum()


def lopsided(xp, x, shift, rotation, _):
    y = 1.5 * rotation @ (x - shift)
    return (xp.expm1(y) - y).sum()


def valley(xp, x, shift, *_):
    y = x - shift + 1
    return (10 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2).sum()


def mixed(xp, p, shift, _, right):
    return ((p[0] - shift[:5]) ** 2).sum() + (p[1] != right).sum()


REALS, MIXED = cc.Float(-5, 5, shape=10), (cc.Float(-5, 5, shape=5), cc.Categorical(5, shape=5))
# Name: space, true value, the kind of noise, and its size.
PROBLEMS = {
    "sphere": (REALS, sphere, "normal", 1),
    "ellipsoid": (REALS, ellipsoid, "normal", 1),
    "outliers": (REALS, sphere, "cauchy", 0.3),
    "lopsided": (REALS, lopsided, "normal", 1),
    "valley": (REALS, valley, "normal", 1),
    "mixed": (MIXED, mixed, "normal", 1),
    "mixed, loud": (MIXED, mixed, "normal", 5),
    "lopsided, shared": (REALS, lopsided, "shared", 30),
    "proportional": (REALS, sphere, "proportional", 1),
}


def noisy(problem, data):
    """A generation shares a key, so each point takes its own noise from it by its row."""
    _, value, kind, size = problem

    def fn(points, key):
        true = jax.vmap(lambda p: value(jnp, p, *data))(points)
        draws = (jax.random.cauchy if kind == "cauchy" else jax.random.normal)(
            key, () if kind == "shared" else true.shape
        )
        return true + size * draws * (true if kind == "proportional" else 1)

    return fn


def ours(problem, seeds, budget, **options):
    """Each seed's true value at the point returned, and the fitness reported for it."""

    def one(seed, data):
        options.update(key=seed, max_evaluations=budget, with_key=True, batched=True)
        result = cc.minimize(noisy(problem, data), problem[0], **options)
        return problem[1](jnp, result.params, *data), result.fitness

    data = jax.tree.map(lambda *x: jnp.stack(x), *map(instance, seeds))
    return np.asarray(jax.vmap(one)(jnp.array(seeds), data))


def with_cmaes(problem, seed, budget):
    import cmaes

    space, value, kind, size = problem
    if space is MIXED:
        return np.nan
    data, rng = instance(seed), np.random.default_rng([seed, 1])
    solver = cmaes.CMA(np.zeros(10), 2.5, np.tile([-5, 5], (10, 1)), seed=seed, lr_adapt=True)
    for _ in range(budget // solver.population_size):
        points = [solver.ask() for _ in range(solver.population_size)]
        true = np.array([value(np, x, *data) for x in points])
        draws = (rng.standard_cauchy if kind == "cauchy" else rng.standard_normal)(
            None if kind == "shared" else len(true)
        )
        told = true + size * draws * (true if kind == "proportional" else 1)
        solver.tell(list(zip(points, told, strict=True)))
    return value(np, solver.mean, *data)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--peer-seeds", type=int, default=5)
    parser.add_argument("--budget", type=int, default=20_000)
    args = parser.parse_args()
    environment()
    header("problem", "noisy=True", "noisy=False", "cmaes", "error of result.fitness")
    for name, problem in PROBLEMS.items():
        true, reported = ours(problem, range(args.seeds), args.budget)
        lucky = ours(problem, range(args.seeds), args.budget, noisy=False)[0]
        peer = [with_cmaes(problem, seed, args.budget) for seed in range(args.peer_seeds)]
        errors = reported - true
        bias = f"{errors.mean():+.2g} ± {errors.std() / len(errors) ** 0.5:.2g}"
        row(name, *(f"{np.median(x):.3g}" for x in (true, lucky, peer)), bias)


if __name__ == "__main__":
    main()
