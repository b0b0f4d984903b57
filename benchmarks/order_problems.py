"""Problems over orders, for NumPy or JAX, and simulated annealing as their peer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import catcma_jax as cc

LEAST_SPEED, MOST_SPEED = 0.5, 3


class Instance(NamedTuple):
    """`evaluate(xp, data, order, speeds)` is the cost of an order of `size` and its `reals`."""

    evaluate: Callable
    data: tuple
    size: int
    reals: int = 0

    def space(self):
        speeds = cc.Float(LEAST_SPEED, MOST_SPEED, shape=self.reals) if self.reals else None
        return cc.Permutation(self.size), speeds


def distances(places):
    return np.linalg.norm(places[:, None] - places, axis=2)


def tour_length(xp, data, order, _):
    return data[0][order, xp.roll(order, 1)].sum()


def flow_times_distance(xp, data, order, _):
    flows, between_sites = data
    return (flows * between_sites[order[:, None], order]).sum()


def total_completion_time(xp, data, order, _):
    done = 0
    for times in data[0][order].T:
        worked = xp.cumsum(times)
        done = worked + xp.maximum.accumulate(done - worked + times)
    return done.sum()


def delay_and_fuel(xp, data, order, speeds):
    between_stops, urgency = data
    legs = between_stops[xp.concatenate([0 * order[:1], order[:-1]]), order]
    return urgency[order] @ xp.cumsum(legs / speeds) + 0.5 * legs @ speeds**2


def instances(seed):
    """A tour, a quadratic assignment, a flow shop, and deliveries with a speed on each leg."""
    rng = np.random.default_rng(seed)
    cities = distances(rng.random((40, 2)))
    stops = distances(rng.random((12, 2)))
    sites = distances(np.mgrid[:4, :5].reshape(2, -1).T * 1.0)
    flows = np.triu(rng.integers(0, 10, (20, 20)) * (rng.random((20, 20)) < 0.4), 1)
    work = rng.integers(1, 100, (20, 5))
    urgency = rng.uniform(0.2, 1, 12)
    return {
        "tour of 40": Instance(tour_length, (cities,), 40),
        "assignment of 20": Instance(flow_times_distance, (flows, sites), 20),
        "flow shop of 20": Instance(total_completion_time, (work,), 20),
        "12 deliveries with speeds": Instance(delay_and_fuel, (stops, urgency), 12, reals=12),
    }


def moved(rng, order, speeds):
    """A swap, an insertion or a reversal; or half of the time, a step of one of any speeds."""
    order = order.copy()
    i, j = np.sort(rng.choice(len(order), 2, replace=False))
    kind = rng.integers(6 if len(speeds) else 3)
    if kind == 0:
        order[[i, j]] = order[[j, i]]
    elif kind == 1:
        order[i : j + 1] = np.roll(order[i : j + 1], rng.choice([-1, 1]))
    elif kind == 2:
        order[i : j + 1] = order[i : j + 1][::-1]
    else:
        is_picked = np.arange(len(speeds)) == rng.integers(len(speeds))
        step = is_picked * rng.normal() * 10 ** rng.uniform(-2, 0)
        speeds = np.clip(speeds + step, LEAST_SPEED, MOST_SPEED)
    return order, speeds


def annealing(instance, seed, budget):
    """The best value. It cools fiftyfold over the budget, from 0.3 of a random move's change."""
    rng = np.random.default_rng(seed)

    def cost(point):
        return instance.evaluate(np, instance.data, *point)

    point = rng.permutation(instance.size), np.full(instance.reals, 1.75)
    best = value = cost(point)
    hot = 0.3 * np.mean([abs(cost(moved(rng, *point)) - value) for _ in range(50)])
    for step in range(budget - 51):
        other = moved(rng, *point)
        new = cost(other)
        if new - value < -hot * 0.02 ** (step / budget) * math.log(1 - rng.random()):
            point, value = other, new
        best = min(best, value)
    return best
