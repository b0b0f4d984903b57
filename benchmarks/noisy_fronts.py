"""Fronts under noise: how wrong their values are, and how good their points truly are.

Each objective's front spans about 1. A share of the noise's variance is common to a whole
generation. With `noisy=False` a front holds single values, and so the luckiest.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row

MIXED = {"x": cc.Float(-2, 2, shape=4), "n": cc.Int(0, 9), "c": cc.Categorical(4)}


def spheres(p):
    shared = abs(p["n"] - 3) / 10 + (p["c"] != 1) / 4
    return jnp.stack([jnp.mean((p["x"] - centre) ** 2) for centre in (0, 1)]) + shared


def zdt(power, x):
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g * (1 - (x[0] / g) ** power)])


def dtlz2(x):
    first, second = x[:2] * jnp.pi / 2
    direction = jnp.cos(first) * jnp.cos(second), jnp.cos(first) * jnp.sin(second), jnp.sin(first)
    return (1 + jnp.sum((x[2:] - 0.5) ** 2)) * jnp.stack(direction)


def error_and_size(p):
    error = 0.1 + 2 / (p["width"] + 1) + jnp.sum((p["x"] - 0.3) ** 2) + (p["c"] != 2) / 10
    return jnp.stack([error, p["width"] / 64])


NETWORK = {"width": cc.Int(1, 64), "x": cc.Float(0, 1, shape=3), "c": cc.Categorical(3)}
TUNING = {
    "two spheres, mixed": (spheres, MIXED),
    "ZDT1": (lambda x: zdt(0.5, x), cc.Float(0, 1, shape=8)),
}
HELD_OUT = {
    "ZDT2": (lambda x: zdt(2, x), cc.Float(0, 1, shape=6)),
    "DTLZ2, three objectives": (dtlz2, cc.Float(0, 1, shape=7)),
    "error and size, mixed": (error_and_size, NETWORK),
}


def with_noise(fn):
    def noisy(p, key, deviation, shared):
        values = fn(p)
        codes = jnp.concatenate([jnp.ravel(x).astype(jnp.float32) for x in jax.tree.leaves(p)])
        words = jax.lax.bitcast_convert_type(codes, jnp.uint32)
        own = jnp.sum(words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1))
        common = jax.random.normal(key, values.shape)
        own = jax.random.normal(jax.random.fold_in(key, own), values.shape)
        return values + deviation * (shared**0.5 * common + (1 - shared) ** 0.5 * own)

    return noisy


def measure(fn, space, deviation, shared, budget, seeds, **options):
    """Means over the seeds: the error and its size, in deviations; the true volume; the points."""
    options |= {"max_evaluations": budget, "runs": seeds, "with_key": True, "progress": False}
    args = np.float32(deviation), np.float32(shared)
    fronts = cc.pareto(with_noise(fn), space, key=1, args=args, **options)
    truth = np.asarray(jax.vmap(jax.vmap(fn))(fronts.params))
    by_seed = []
    for values, true, valid in zip(
        *map(np.asarray, (fronts.fitness, truth, fronts.valid)), strict=True
    ):
        errors = (values[valid] - true[valid]) / deviation
        volume = moocore.hypervolume(true[valid], ref=1.2)
        by_seed.append([errors.mean(), np.abs(errors).mean(), volume, valid.sum()])
    return np.mean(by_seed, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the problems that guided the design")
    parser.add_argument("--budget", type=int, default=5_000)
    parser.add_argument("--deviation", type=float, default=0.1)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    environment()
    figures = "mean error", "mean size of an error", "true hypervolume", "points"
    header("problem", "shared", *(f"{x} (noisy=False)" for x in figures))
    problems = TUNING if args.tuning else HELD_OUT
    for name, shared in itertools.product(problems, (0, 0.8, 1)):
        setting = *problems[name], args.deviation, shared, args.budget, args.seeds
        pairs = zip(*(measure(*setting, noisy=noisy) for noisy in (True, False)), strict=True)
        cells = [f"{a:.{d}f} ({b:.{d}f})" for (a, b), d in zip(pairs, (2, 2, 3, 0), strict=True)]
        row(name, f"{shared:.0%}", *cells)


if __name__ == "__main__":
    main()
