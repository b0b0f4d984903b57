"""Sweep one of CatCMA's own learning rates under `jax.vmap`: they are leaves of the state."""

import jax
import jax.numpy as jnp

import catcma_jax as cc

opt = cc.CatCMA(cc.Float(shape=8, init=1.0))


def ellipsoid(x):
    return jnp.sum((jnp.logspace(0, 3, 8) * x) ** 2)


def best_value(c_mu, seed):
    def step(state, _):
        population = opt.ask(state)
        return opt.tell(state, population, jax.vmap(ellipsoid)(population.params)), None

    state = opt.init(seed)
    state = state.replace(rates=state.rates.replace(c_mu=c_mu))
    return jax.lax.scan(step, state, length=200)[0].best_fitness


rates = opt.init(0).rates.c_mu * jnp.array([0, 0.25, 0.5, 1, 2, 4, 8, 16])
over_seeds = jax.vmap(best_value, (None, 0))
values = jax.jit(jax.vmap(over_seeds, (0, None)))(rates, jnp.arange(64))
for rate, median in zip(rates, jnp.median(values, axis=1), strict=True):
    print(f"c_mu = {rate:.3f}: median best value {median:.1e}")
