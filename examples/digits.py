"""Tune a small neural network on scikit-learn's digits, beside random search.

A whole population trains at once under `vmap`. Both searches see only the validation split; the
accuracy at the end is on a test split that neither saw, averaged over fresh initialisations.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import catcma_jax as cc
from catcma_jax import training

HIDDEN, STEPS, BATCH, POPULATION = 32, 200, 64, 12
RANGES = {"rate": (1e-5, 1.0), "decay": (1e-7, 1.0), "scale": (1e-2, 10.0)}
CHOICES = {
    "activation": {"relu": jax.nn.relu, "tanh": jnp.tanh, "sigmoid": jax.nn.sigmoid},
    "optimizer": {"sgd": optax.sgd, "adam": optax.adam, "rmsprop": optax.rmsprop},
}
space = {name: cc.Float(*bounds, log=True) for name, bounds in RANGES.items()}
space |= {name: cc.Categorical(choices) for name, choices in CHOICES.items()}

images, labels = load_digits(return_X_y=True)
images, labels = jnp.asarray(images / 16, jnp.float32), jnp.asarray(labels)
TRAIN, VALIDATION, TEST = np.split(np.random.default_rng(0).permutation(len(labels)), [1000, 1400])


def logits(weights, settings, rows):
    hidden = settings["activation"](images[rows] @ weights["in"] + weights["bias"])
    return hidden @ weights["out"]


def cross_entropy(weights, settings, rows):
    predictions = logits(weights, settings, rows)
    return optax.softmax_cross_entropy_with_integer_labels(predictions, labels[rows]).mean()


def trained(settings, seed):
    first, second, order = jax.random.split(jax.random.key(seed), 3)
    weights = {
        "in": settings["scale"] * jax.random.normal(first, (64, HIDDEN)) / 8,
        "bias": jnp.zeros(HIDDEN),
        "out": settings["scale"] * jax.random.normal(second, (HIDDEN, 10)) / HIDDEN**0.5,
    }
    optimizer = optax.chain(
        optax.add_decayed_weights(settings["decay"]),
        training.chosen_optimizer(settings["optimizer"], settings["rate"]),
        optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, STEPS)),
    )
    batches = jax.random.choice(order, TRAIN, (STEPS, BATCH))
    return training.train(
        lambda w, rows: cross_entropy(w, settings, rows), weights, optimizer, batches
    )[0]


@jax.jit
@jax.vmap
def validation_losses(settings):
    def loss(seed):
        return cross_entropy(trained(settings, seed), settings, VALIDATION)

    return jax.vmap(loss)(jnp.arange(2)).mean()


@jax.jit
def held_out_accuracy(settings):
    def accuracy(seed):
        return jnp.mean(logits(trained(settings, seed), settings, TEST).argmax(1) == labels[TEST])

    return jax.vmap(accuracy)(jnp.arange(2, 10)).mean()


def search(opt, generations, seed, draw):
    state = opt.init(seed)
    for _ in range(generations):
        population = draw(state)
        state = opt.tell(state, population, validation_losses(population.params))
    return opt.best(state), state.best_fitness


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=25)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    opt, rng = cc.CatCMA(space, population_size=POPULATION), np.random.default_rng(args.seed)

    def at_random(state):
        points = {k: np.exp(rng.uniform(*np.log(v), POPULATION)) for k, v in RANGES.items()}
        points |= {k: rng.choice(list(v), POPULATION) for k, v in CHOICES.items()}
        return opt.encode(state, points)

    print(f"Training {args.generations * POPULATION} networks for each search.")
    for name, draw in {"CatCMA": opt.ask, "random search": at_random}.items():
        start = time.perf_counter()
        best, loss = search(opt, args.generations, args.seed, draw)
        accuracy = held_out_accuracy(best)
        print(f"\n{name}: validation loss {loss:.4f}, test accuracy {accuracy:.1%}", end="")
        print(f" ({time.perf_counter() - start:.0f} s)")
        settings = [f"{k}={best[k]:.2g}" for k in RANGES] + [f"{k}={best[k].name}" for k in CHOICES]
        print(" ", ", ".join(settings))


if __name__ == "__main__":
    main()
