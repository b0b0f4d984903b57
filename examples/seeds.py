"""A thousand seeds of two variants under `jax.vmap`, and a plot of their spread."""

import sys

import jax
import jax.numpy as jnp

import catcma_jax as cc
from catcma_jax import plot, problems

problem = problems.mc_proximity(5)
results = {}
for variant in ("paper", "default"):

    def search(seed, variant=variant):
        return cc.minimize(*problem, key=seed, max_evaluations=1_200, variant=variant)

    results[variant] = jax.jit(jax.vmap(search))(jnp.arange(1_000))
    print(f"{variant}: median best value {jnp.median(results[variant].fitness):.1e}")

path = sys.argv[1] if len(sys.argv) > 1 else "seeds.png"
figure = plot.convergence(results)
figure.axes[0].set_title("MCProximity at size 5: median and quartiles of 1,000 seeds")
figure.savefig(path, dpi=110)
print(f"Wrote {path}")
