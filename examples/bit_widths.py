"""Choose how many bits each layer of a trained network keeps, under a limit on its size."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import catcma_jax as cc
from catcma_jax import training

WIDTHS = 64, 32, 64, 192, 192, 32, 16, 10
MEAN_BITS = 3

images, labels = load_digits(return_X_y=True)
order = np.random.default_rng(0).permutation(len(labels))
train, held_out = (
    (jnp.array(images[x] / 16), jnp.array(labels[x])) for x in np.split(order, [1200])
)


def logits(layers, x):
    for weights in layers[:-1]:
        x = jax.nn.gelu(x @ weights)
    return x @ layers[-1]


def loss(layers, batch):
    x, y = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(layers, x), y).mean()


shapes = list(itertools.pairwise(WIDTHS))
keys = jax.random.split(jax.random.key(0), len(shapes))
first = list(map(jax.nn.initializers.he_normal(), keys, shapes))
rows = np.random.default_rng(0).integers(len(train[1]), size=(800, 64))
trained, _ = training.train(loss, first, optax.adam(3e-3), [x[rows] for x in train])
sizes = np.array([weights.size for weights in trained])


def rounded(weights, bits):
    step = 2 * jnp.abs(weights).max() / (2.0**bits - 1)
    return step * (jnp.floor(weights / step) + 0.5)


def divergence(bits):
    """How far the rounded network's predictions are from the trained one's."""
    goal = jax.nn.softmax(logits(trained, train[0]))
    own = jax.nn.log_softmax(logits(list(map(rounded, trained, bits)), train[0]))
    return optax.kl_divergence(own, goal).mean()


def excess_size(bits):
    return bits @ sizes - MEAN_BITS * sizes.sum()


space = cc.Int(2, 8, shape=len(sizes))
best = cc.minimize(divergence, space, where=excess_size, key=0, max_evaluations=200).params
for name, bits in {"equal": np.full(len(sizes), MEAN_BITS), "searched": best}.items():
    predictions = logits(list(map(rounded, trained, bits)), held_out[0]).argmax(axis=1)
    print(
        f"{name:9}{bits}: {bits @ sizes / 8:,.0f} bytes, divergence {divergence(bits):.3f},"
        f" held-out accuracy {np.mean(predictions == held_out[1]):.3f}"
    )
