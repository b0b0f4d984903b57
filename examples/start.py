"""A first search, over one variable of each kind."""

import jax.numpy as jnp

import catcma_jax as cc

space = {"x": cc.Float(-5, 5), "n": cc.Int(1, 9), "wave": cc.Categorical([jnp.sin, jnp.tanh])}


def loss(p):
    return (p["wave"](p["x"]) + 1) ** 2 + (p["x"] / 10) ** 2 + abs(p["n"] - 7)


print(cc.minimize(loss, space, key=0, max_evaluations=1_000))
