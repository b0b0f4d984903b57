"""Search a policy's weights and its activation on gymnax's CartPole, for several seeds at once."""

import argparse

import gymnax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import catcma_jax as cc
from catcma_jax import training

STEPS, SIZE = 500, 33
env, settings = gymnax.make("CartPole-v1")
weights = {"hidden": jnp.zeros((4, 16)), "bias": jnp.zeros(16), "output": jnp.zeros((16, 2))}
space = {
    "weights": training.parameter_space(weights),
    "activation": cc.Categorical({"tanh": jnp.tanh, "relu": jax.nn.relu, "sine": jnp.sin}),
}


def cost(policy, key):
    """Minus the steps for which one episode's pole stays up."""

    def step(carry, key):
        seen, state, alive = carry
        w = policy["weights"]
        action = (policy["activation"](seen @ w["hidden"] + w["bias"]) @ w["output"]).argmax()
        seen, state, reward, *endings, _ = env.step(key, state, action, settings)
        return (seen, state, alive & ~jnp.array(endings).any()), alive * reward

    for_reset, for_steps = jax.random.split(key)
    start = *env.reset(for_reset, settings), jnp.array(True)
    return -jax.lax.scan(step, start, jax.random.split(for_steps, STEPS))[1].sum()


def search(seed, generations):
    options = {"with_key": True, "covariance": "low-rank", "population_size": SIZE}
    result = cc.minimize(cost, space, key=seed, max_evaluations=generations * SIZE, **options)
    new_episodes = jax.random.split(jax.random.key(10**6), 100)
    return result, -jax.vmap(cost, (None, 0))(result.params, new_episodes).mean()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=8)
parser.add_argument("--generations", type=int, default=60)
args = parser.parse_args()
results, returns = jax.jit(jax.vmap(lambda s: search(s, args.generations)))(jnp.arange(args.seeds))

for seed, name in enumerate(results.params["activation"].name):
    print(f"seed {seed}: {name}, return {returns[seed]:.0f} on new episodes")
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(results.history.evaluations.T, -results.history.fitness.T, linewidth=1)
ax.set(xlabel="episodes", ylabel="estimated return of the recommendation")
figure.savefig("policy.png", dpi=80)
print("Wrote policy.png")
