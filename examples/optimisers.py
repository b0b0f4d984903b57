"""Choose an optax optimiser with `OneOf`. Each has hyperparameters of its own."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_breast_cancer

import catcma_jax as cc
from catcma_jax import training

features, labels = load_breast_cancer(return_X_y=True)
features = jnp.asarray((features - features.mean(axis=0)) / features.std(axis=0))
labels = jnp.asarray(labels)
batches = jax.random.choice(jax.random.key(0), 400, (60, 16))

space = cc.OneOf(
    {
        "sgd": {"learning_rate": cc.Float(1e-3, 10, log=True), "momentum": cc.Float(0, 0.99)},
        "adam": {"learning_rate": cc.Float(1e-4, 1, log=True), "b1": cc.Float(0, 0.99)},
        "adagrad": {"learning_rate": cc.Float(1e-3, 10, log=True)},
    }
)


def loss(weights, rows):
    return optax.sigmoid_binary_cross_entropy(features[rows] @ weights, labels[rows]).mean()


def validation_loss(optimizer):
    weights, _ = training.train(loss, jnp.zeros(30), optimizer, batches)
    return loss(weights, jnp.arange(400, len(labels)))


def objective(choice):
    return choice.switch(
        {
            "sgd": lambda p: validation_loss(optax.sgd(**p)),
            "adam": lambda p: validation_loss(optax.adam(**p)),
            "adagrad": lambda p: validation_loss(optax.adagrad(**p)),
        }
    )


result = cc.minimize(objective, space, key=0, max_evaluations=1000)
print(result)
print(result.params)
