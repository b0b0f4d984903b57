"""Architecture search inside one jitted training step.

The weights are shared by all architectures and trained by optax; CatCMA learns which activation
each branch should have. The data come from a teacher network, so the right answer is known.
"""

import jax
import jax.numpy as jnp
import optax

import catcma_jax as cc

ACTIVATIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh, "sin": jnp.sin, "abs": jnp.abs}
TEACHER = ["sin", "abs", "tanh", "relu"]
INPUTS, STEPS = 6, 1_500

opt = cc.CatCMA(cc.Categorical(ACTIVATIONS, shape=len(TEACHER)), population_size=16)
adam = optax.adam(0.02)
teacher_weights = 0.6 * jax.random.normal(jax.random.key(0), (INPUTS, len(TEACHER)))


def network(weights, activations, x):
    """One branch for each output, with an activation of its own."""
    return jnp.stack([f(h) for f, h in zip(activations, (x @ weights).T, strict=True)], axis=1)


@jax.jit
def train_step(weights, adam_state, search, key):
    x = jax.random.normal(key, (128, INPUTS))
    y = network(teacher_weights, [ACTIVATIONS[name] for name in TEACHER], x)
    population = opt.ask(search)

    def loss(weights):
        each = jax.vmap(lambda choices: jnp.mean((network(weights, choices, x) - y) ** 2))
        losses = each(population.params)
        return losses.mean(), losses

    gradients, losses = jax.grad(loss, has_aux=True)(weights)
    updates, adam_state = adam.update(gradients, adam_state)
    search = opt.tell(search, population, losses)
    return optax.apply_updates(weights, updates), adam_state, search, losses.min()


weights = 0.1 * jax.random.normal(jax.random.key(1), teacher_weights.shape)
adam_state, search = adam.init(weights), opt.init(0)
for key in jax.random.split(jax.random.key(2), STEPS):
    weights, adam_state, search, loss = train_step(weights, adam_state, search, key)

found = [list(ACTIVATIONS)[index] for index in search.probabilities.argmax(axis=1)]
print(f"teacher: {TEACHER}\nfound:   {found}\nloss:    {loss:.4f}")
