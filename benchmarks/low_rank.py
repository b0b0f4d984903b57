"""The low-rank covariance: a rotated cigar, and time and memory beside evosax's CR_FM_NES."""

import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks import contenders as c
from benchmarks.common import environment, header, row


def on_a_cigar(n, covariance, seed=0, budget=1_000_000):
    axis = np.random.default_rng(seed).normal(size=n)
    axis /= np.linalg.norm(axis)

    def cigar(x):
        along = x @ axis
        return along**2 + 1e6 * jnp.sum((x - along * axis) ** 2)

    options = {"max_evaluations": budget, "target": 1e-6, "covariance": covariance}
    return cc.minimize(cigar, cc.Float(init=1 + 10 * axis), key=seed, progress=False, **options)


def main():
    environment()
    header("a rotated cigar in 1,000 dimensions", "value", "evaluations")
    for covariance, seeds in {"low-rank": 5, "diagonal": 1}.items():
        for seed in range(seeds):
            result = on_a_cigar(1000, covariance, seed)
            row(covariance, f"{result.fitness:.2g}", f"{result.evaluations:,}")
    header("floats", "µs for a sample", "kB for a sample", "speed ratio to CR_FM_NES")
    for n in (1_000, 10_000, 100_000):
        options = {"variant": "default", "covariance": "low-rank", "population_size": 32}
        ours = c.scanned(n, 0, None, 20, **options)
        peer = c.with_evosax(n, None, 20, 32, "CR_FM_NES")
        c.race([ours, peer], 5)
        ratio = peer.microseconds / ours.microseconds
        row(
            f"{n:,}",
            f"{ours.microseconds / 32:.1f}",
            f"{ours.peak_bytes / 32e3:.0f}",
            f"{ratio:.2f}",
        )


if __name__ == "__main__":
    main()
