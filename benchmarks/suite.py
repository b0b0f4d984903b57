"""Test problems with a random instance for each seed: shifted, rotated and relabelled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import catcma_jax as cc
from catcma_jax import problems

PAPER = ("SphereCOM", "RosenbrockCLO", "MCProximity")


def paper_problem(name, size, choices=None):
    if name == "MCProximity":
        return problems.mc_proximity(size, choices)
    make = problems.sphere_com if name == "SphereCOM" else problems.rosenbrock_clo
    return make(size, size, choices)


def disguise(key, size):
    """A shift in [-1, 1] for each real, and a permutation of each variable's categories."""
    for_shift, for_labels = jax.random.split(key)
    labels = jnp.argsort(jax.random.uniform(for_labels, (size, size)))
    return jax.random.uniform(for_shift, (size,), minval=-1, maxval=1), labels


def disguised(fn, shift, labels):
    return lambda p: fn({"x": p["x"] - shift, "c": labels[jnp.arange(len(labels)), p["c"]]})


class Mix(NamedTuple):
    """How many variables of each kind a problem has."""

    reals: int
    integers: int
    categoricals: int
    choices: int = 5

    def space(self):
        kinds = {
            "x": self.reals and cc.Float(-5, 5, shape=self.reals),
            "n": self.integers and cc.Int(-10, 10, shape=self.integers),
            "c": self.categoricals and cc.Categorical(self.choices, shape=self.categoricals),
        }
        return {name: variable for name, variable in kinds.items() if variable}


MIXES = [Mix(3, 0, 3, 3), Mix(8, 0, 0), Mix(2, 0, 10), Mix(14, 0, 2), Mix(4, 4, 4), Mix(2, 8, 0)]
# Each kind of landscape, with the value that counts as solved.
KINDS = {
    "sphere": 1e-6,
    "scaled": 1e-6,
    "rotated": 1e-6,
    "valley": 1e-6,
    "coupled": 1e-6,
    "ridge": 1e-3,
    "rugged": 1e-3,
    "noisy": 1e-4,
}


def landscape(mix, key):
    """A function from a point to its true value under each of `KINDS`, whose minima are 0."""
    n = mix.reals + mix.integers
    keys = jax.random.split(key, 5)
    centre = jax.random.uniform(keys[0], (n,), minval=-3, maxval=3)
    centre = centre.at[mix.reals :].set(jnp.round(2 * centre[mix.reals :]) / 2)
    rotation = jax.random.orthogonal(keys[1], n)
    labels = jnp.argsort(jax.random.uniform(keys[2], (mix.categoricals, mix.choices)))
    pull = jax.random.normal(keys[3], (mix.categoricals, n)) / n**0.5
    scales = jax.random.permutation(keys[4], jnp.logspace(0, 2, n))

    def values(p):
        x = jnp.concatenate([p.get("x", jnp.zeros(0)), p.get("n", jnp.zeros(0)) / 2]) - centre
        c = labels[jnp.arange(mix.categoricals), p.get("c", jnp.zeros(0, int))]
        wrong, graded, r = jnp.sum(c != 0), c / mix.choices, rotation @ x
        v = x / 2 + 1
        by_kind = {
            "sphere": x @ x + wrong,
            "scaled": jnp.sum((scales * x) ** 2) + wrong,
            "rotated": jnp.sum((scales * r) ** 2) + wrong,
            "valley": jnp.sum(100 * (v[:-1] ** 2 - v[1:]) ** 2 + (v[:-1] - 1) ** 2)
            + jnp.sum(jnp.cumsum(c) > 0),
            "coupled": jnp.sum((x - graded @ pull) ** 2) + graded.sum(),
            "ridge": r[0] ** 2 + 10 * jnp.linalg.norm(r[1:]) + wrong,
            "rugged": jnp.sum(r**2 + 2 * jnp.sin(jnp.pi * r) ** 2) + wrong,
            "noisy": x @ x + wrong,
        }
        return jnp.stack([by_kind[kind] for kind in KINDS])

    return values


def evaluations_to_solve(opt, measure, target, budget, key, restarts=False):
    """When a run first evaluates a point whose true value is at most `target`, or inf.

    `measure(params, key)` gives a point's true value and the one that the optimiser is told.
    """

    def step(loop):
        state, _ = loop
        state = opt.restart(state) if restarts else state
        population = opt.ask(state)
        keys = jax.random.split(jax.random.fold_in(key, state.generation), opt.population_size)
        true, told = jax.vmap(measure)(population.params, keys)
        return opt.tell(state, population, told), true.min() <= target

    def going(loop):
        return ~loop[1] & (loop[0].evaluations + opt.population_size <= budget)

    state, solved = jax.lax.while_loop(going, step, (opt.init(key), False))
    return jnp.where(solved, state.evaluations, jnp.inf)
