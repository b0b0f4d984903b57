"""Tune a network that fills in the missing pixels of a photograph, beside random search.

It maps a position to a colour, and its settings matter a great deal. Each seed splits the pixels
anew: the network trains on most, the searches see its error on a fifth, and the figures are from
another fifth, after training again from other weights.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_sample_image

import catcma_jax as cc
from catcma_jax import training

WIDTH, STEPS, BATCH = 32, 150, 128
RANGES = {
    "rate": (1e-4, 1.0),
    "forgetting": (0.01, 1.0),
    "decay": (1e-6, 1.0),
    "frequency": (0.1, 100.0),
    "hidden scale": (0.03, 30.0),
    "output scale": (0.003, 3.0),
}
ACTIVATIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh, "sine": jnp.sin}
space = {name: cc.Float(*bounds, log=True) for name, bounds in RANGES.items()}
space["activation"] = cc.Categorical(list(ACTIVATIONS))

photograph = load_sample_image("flower.jpg")[:424].reshape(53, 8, 80, 8, 3).mean(axis=(1, 3))
colours = jnp.asarray(photograph.reshape(-1, 3) / 255 - 0.5)
positions = jnp.indices((53, 80)).reshape(2, -1).T / 40 - 1


@functools.partial(jax.jit, static_argnames="activation")
def squared_error(seed, known, wanted, activation, **settings):
    """On the `wanted` pixels, after training on the `known` ones."""
    keys = jax.random.split(jax.random.key(seed), 5)
    waves = settings["frequency"] * jax.random.normal(keys[0], (2, WIDTH))
    features = jnp.sin(positions @ waves + 7 * jax.random.uniform(keys[1], (WIDTH,)))
    weights = {
        "hidden": settings["hidden scale"] * jax.random.normal(keys[2], (WIDTH, WIDTH)) / 6,
        "output": settings["output scale"] * jax.random.normal(keys[3], (WIDTH, 3)) / 6,
        "bias": jnp.zeros(WIDTH),
    }

    def loss(weights, pixels):
        hidden = ACTIVATIONS[activation](features[pixels] @ weights["hidden"] + weights["bias"])
        return jnp.mean((hidden @ weights["output"] - colours[pixels]) ** 2)

    rate = optax.cosine_decay_schedule(settings["rate"], STEPS)
    optimizer = optax.adamw(rate, b1=1 - settings["forgetting"], weight_decay=settings["decay"])
    batches = jax.random.choice(keys[4], known, (STEPS, BATCH))
    return loss(training.train(loss, weights, optimizer, batches)[0], wanted)


def by_catcma(error, seed, trials):
    return cc.minimize(error, space, key=seed, max_evaluations=trials, jit=False).params


def at_random(error, seed, trials):
    rng = np.random.default_rng(seed)

    def draw():
        settings = {name: np.exp(rng.uniform(*np.log(x))).item() for name, x in RANGES.items()}
        return settings | {"activation": rng.choice(list(ACTIVATIONS)).item()}

    return min((draw() for _ in range(trials)), key=lambda p: np.nan_to_num(error(p), nan=np.inf))


def held_out_decibels(search, seed, trials):
    pixels = np.random.default_rng(seed).permutation(len(colours))
    test, validation, known = np.split(pixels, [len(pixels) // 5, len(pixels) // 5 * 2])
    best = search(lambda p: squared_error(seed, known, validation, **p), seed, trials)
    return -10 * np.log10([squared_error(1000 + i, known, test, **best) for i in range(5)]).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    print(f"Held-out PSNR in dB after {args.trials} trials. Higher is better.\n")
    print("seed  CatCMA  random")
    rows = []
    for seed in range(args.seeds):
        rows.append([held_out_decibels(each, seed, args.trials) for each in (by_catcma, at_random)])
        print(f"{seed:4}{rows[-1][0]:8.2f}{rows[-1][1]:8.2f}", flush=True)
    ours, theirs = np.transpose(rows)
    print(f"mean{ours.mean():8.2f}{theirs.mean():8.2f}")
    print(f"\nCatCMA is ahead on {np.sum(ours > theirs)} of {args.seeds} seeds.")


if __name__ == "__main__":
    main()
