"""`Permutation` beside simulated annealing, and `Subset` beside declared constraints.

Instances below 1,000 were used in tuning, so the defaults begin there.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks import discrete_problems, order_problems
from benchmarks.common import environment, header, row
from benchmarks.contenders import Contender, race

BUDGET = 10_000
LONG_BUDGET = 100_000  # of the further runs that give the best known value
SUBSET_BUDGET = 2_500
SMALL_BUDGET = 200
SEEDS = 5


def with_library(instance, budget, **options):
    def objective(point, data):
        return instance.evaluate(jnp, data, *point)

    data = jax.tree.map(np.float32, instance.data)
    options |= {"key": 0, "max_evaluations": budget, "progress": False}
    return np.asarray(cc.minimize(objective, instance.space(), args=(data,), **options).fitness)


def by_kind(numbers):
    sets = [order_problems.instances(number) for number in numbers]
    return {kind: [each[kind] for each in sets] for kind in sets[0]}


def gaps(instances, solvers):
    """Each solver's mean gap to the best value that any of them, or a longer search, has found."""
    all_gaps = []
    for instance in instances:
        values = np.array([solver(instance) for solver in solvers])
        best = min(values.min(), with_library(instance, LONG_BUDGET, runs=SEEDS).min())
        all_gaps.append(values.mean(axis=1) / best - 1)
    return [f"{gap:.2%}" for gap in np.mean(all_gaps, axis=0)]


def annealed(budget, instance):
    return [order_problems.annealing(instance, seed, budget) for seed in range(SEEDS)]


def orders(numbers):
    header(f"mean gap after {BUDGET:,}", "this library", "annealing")
    own = functools.partial(with_library, budget=BUDGET, runs=SEEDS)
    for kind, instances in by_kind(numbers).items():
        row(kind, *gaps(instances, [own, functools.partial(annealed, BUDGET)]))


def costly(numbers):
    header(f"mean gap after {SMALL_BUDGET}", "with the surrogate", "without", "annealing")
    own = functools.partial(with_library, budget=SMALL_BUDGET, runs=SEEDS)
    solvers = functools.partial(own, surrogate=True), own, functools.partial(annealed, SMALL_BUDGET)
    for kind, instances in by_kind(numbers).items():
        row(kind, *gaps(instances, solvers))


def speed(numbers):
    header("one run", "µs for an evaluation", "speed ratio to annealing in NumPy")
    for kind, instance in order_problems.instances(numbers[0]).items():
        own = Contender(functools.partial(with_library, instance, BUDGET), BUDGET)
        peer = Contender(functools.partial(order_problems.annealing, instance, 0, BUDGET), BUDGET)
        race([own, peer], 4)
        row(kind, f"{own.microseconds:.1f}", f"{peer.microseconds / own.microseconds:.2g}")


def subsets(numbers):
    def of_members(members, pairs, cost):
        return cost[members].sum() + pairs[members[:, None], members].sum()

    solved = 0
    for number in numbers:
        instance = discrete_problems.instance("k of n, with interactions", number)
        space = cc.Subset(instance.size, instance.size // 5)
        data = jax.tree.map(np.float32, instance.data[:2])
        options = {"key": number, "max_evaluations": SUBSET_BUDGET, "progress": False}
        solved += cc.minimize(of_members, space, args=data, **options).fitness == instance.optimum
    print(f"k of n, with interactions: {solved} of {len(numbers)} in {SUBSET_BUDGET:,} evaluations")


def main():
    parts = {
        "orders": (orders, 8),
        "costly": (costly, 4),
        "speed": (speed, 1),
        "subsets": (subsets, 30),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--first", type=int, default=1_000, help="the first instance")
    parser.add_argument("--instances", type=int)
    arguments = parser.parse_args()
    part, count = parts[arguments.part]
    environment()
    part(range(arguments.first, arguments.first + (arguments.instances or count)))


if __name__ == "__main__":
    main()
