"""Choose 4 of the 30 measurements in scikit-learn's breast cancer data, for a linear classifier."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import catcma_jax as cc

KEPT = 4

data = load_breast_cancer()
train, held_out, train_labels, held_out_labels = train_test_split(
    data.data, 2.0 * data.target - 1, random_state=0
)
train, held_out = (jnp.array((x - train.mean(0)) / train.std(0)) for x in (train, held_out))


def with_intercept(table, columns):
    return jnp.c_[table[:, columns], jnp.ones(len(table))]


def ridge(p):
    """The training table, and the matrix that takes its labels to the weights."""
    x = with_intercept(train, p["columns"])
    return x, jnp.linalg.solve(x.T @ x + p["penalty"] * jnp.eye(KEPT + 1), x.T)


def leave_one_out_error(p):
    x, solver = ridge(p)
    leverages = jnp.sum(x * solver.T, axis=1)
    return jnp.mean(((train_labels - x @ (solver @ train_labels)) / (1 - leverages)) ** 2)


def report(name, p):
    predictions = with_intercept(held_out, p["columns"]) @ ridge(p)[1] @ train_labels
    accuracy = np.mean(np.sign(predictions) == held_out_labels)
    print(f"{name}: error {leave_one_out_error(p):.3f}, held-out accuracy {accuracy:.3f}")
    print("   ", ", ".join(data.feature_names[p["columns"]]))


space = {"columns": cc.Subset(30, KEPT), "penalty": cc.Float(1e-3, 1e2, log=True)}
best = cc.minimize(leave_one_out_error, space, key=0, max_evaluations=2_000).params
report("searched", best)
report("most correlated", best | {"columns": np.argsort(-abs(train_labels @ train))[:KEPT]})
