"""Random discrete problems under constraints, each with its optimum from SciPy's `milp`.

Every objective is `evaluate(data, x)` for an integer vector x, in NumPy or JAX. All the data are
whole numbers, so that float32 holds each value exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

import catcma_jax as cc


class Instance(NamedTuple):
    """`evaluate(data, x)` gives the fitness and the constraints. Each of x has `choices` values."""

    evaluate: Callable
    data: tuple
    size: int
    choices: int
    is_ordered: bool
    optimum: float

    def space(self):
        if self.is_ordered:
            return cc.Int(0, self.choices - 1, shape=self.size)
        return cc.Categorical(self.choices, shape=self.size)


def least(cost, matrix, limits):
    """The least of cost · x over binary x with matrix · x ≤ limits."""
    solution = optimize.milp(
        cost,
        constraints=optimize.LinearConstraint(matrix, ub=limits),
        integrality=1,
        bounds=(0, 1),
        options={"mip_rel_gap": 0},
    )
    assert solution.success
    return round(solution.fun)


def as_inequalities(matrix, totals):
    return np.concatenate([matrix, -matrix]), np.concatenate([totals, -totals])


def linear(data, x):
    cost, matrix, limits = data
    return cost @ x, matrix @ x - limits


def knapsack(rng, size, constraints):
    """Items whose values go with their weights, and room for a third of each kind of weight."""
    weights = rng.integers(1, 100, (constraints, size))
    data = -weights.sum(0) // constraints - rng.integers(1, 50, size), weights, weights.sum(1) // 3
    return Instance(linear, data, size, 2, True, least(*data))


def quadratic(data, x):
    pairs, *rest = data
    fitness, constraints = linear(rest, x)
    return fitness + x @ pairs @ x, constraints


def k_of_n(rng, size):
    """Exactly a fifth of the items, of which one pair in five gains or loses by being together."""
    cost = -rng.integers(1, 50, size)
    pairs = np.triu(rng.integers(-30, 31, (size, size)) * (rng.random((size, size)) < 0.2), 1)
    matrix, limits = as_inequalities(np.ones((1, size), int), np.array([size // 5]))
    # A further variable y for each pair (i, j) has y ≤ xᵢ, y ≤ xⱼ and xᵢ + xⱼ − y ≤ 1.
    i, j = np.nonzero(pairs)
    x, y = sparse.eye_array(size, format="csr"), sparse.eye_array(len(i))
    whole = sparse.block_array([[matrix, None], [-x[i], y], [-x[j], y], [x[i] + x[j], -y]])
    bounds = np.concatenate([limits, np.repeat([0, 0, 1], len(i))])
    optimum = least(np.concatenate([cost, pairs[i, j]]), whole, bounds)
    return Instance(quadratic, (pairs, cost, matrix, limits), size, 2, False, optimum)


def matching(rng, size):
    """One task for each worker and one worker for each task, with a bit for each pair."""
    n = min(max(6, round(size**0.5)), 7)
    sums = np.concatenate([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    data = rng.integers(1, 100, n * n), *as_inequalities(sums.astype(int), np.ones(2 * n, int))
    return Instance(linear, data, n * n, 2, True, least(*data))


def of_choices(data, x):
    """`linear` in the indicators of each variable's choices."""
    return linear(data, (x[:, None] == np.arange(len(data[0]) // len(x))).ravel())


def _of_choices(cost, matrix, limits, is_ordered):
    """The instance with a `(variables, choices)` cost."""
    size, choices = cost.shape
    one_each, ones = as_inequalities(np.kron(np.eye(size), np.ones(choices)), np.ones(size))
    optimum = least(cost.ravel(), np.concatenate([matrix, one_each]), np.r_[limits, ones])
    return Instance(of_choices, (cost.ravel(), matrix, limits), size, choices, is_ordered, optimum)


def assignment(rng, size, machines=4):
    """The generalised assignment problem: a machine for each job, within each one's capacity."""
    loads = rng.integers(5, 26, (size, machines))
    matrix = (loads * np.eye(machines, dtype=int)[:, None]).reshape(machines, -1)
    capacities = (0.8 * loads.sum(0) / machines).astype(int)
    return _of_choices(rng.integers(10, 51, (size, machines)), matrix, capacities, False)


def allocation(rng, size, most=12):
    """Whole shares of an exact total. Each share has a convex cost, and takes 1 to 3 units each."""
    amounts = np.arange(most + 1)
    cost = rng.integers(1, 10, (size, 1)) * (amounts - rng.integers(0, most + 1, (size, 1))) ** 2
    units = rng.integers(1, 4, (size, 1))
    return _of_choices(
        cost, *as_inequalities((units * amounts).reshape(1, -1), 4 * units.sum(0)), True
    )


KINDS = {
    "knapsack": lambda rng, size: knapsack(rng, size, 1),
    "knapsack, 5 constraints": lambda rng, size: knapsack(rng, size, 5),
    "k of n, with interactions": k_of_n,
    "jobs to machines": assignment,
    "one-to-one assignment": matching,
    "integers with an exact total": allocation,
}


def instance(kind, number):
    """Instances have 30, 45 and 60 variables in turn."""
    return KINDS[kind](np.random.default_rng(number), (30, 45, 60)[number % 3])
