"""COCO's bbob and bbob-mixint: how many problems are solved, beside pycma and cmaes."""

import argparse
import collections
import contextlib

import cma
import cmaes
import cocoex
import numpy as np

import catcma_jax as cc


class Over(Exception):
    """COCO hides its target, so the objective has to end the search."""


def objective(problem):
    def evaluate(integers, reals):
        value = problem(np.concatenate([integers, reals]))
        if problem.final_target_hit:
            raise Over
        return value

    return evaluate


def ours(problem, budget, seed, **options):
    k, low, high = problem.number_of_integer_variables, problem.lower_bounds, problem.upper_bounds
    space = (cc.Int(low[:k], high[:k]) if k else (), cc.Float(low[k:], high[k:]))
    evaluate = objective(problem)
    options |= {"key": seed, "max_evaluations": budget, "jit": False, "progress": False}
    cc.minimize(lambda p: evaluate(*p), space, **options)


def with_cmaes(problem, budget, seed):
    k, low, high = problem.number_of_integer_variables, problem.lower_bounds, problem.upper_bounds
    levels = [list(range(int(a), int(b) + 1)) for a, b in zip(low[:k], high[:k], strict=True)]
    evaluate, rng = objective(problem), np.random.default_rng(seed)
    while True:
        box = np.stack([low[k:], high[k:]], axis=1)
        solver = cmaes.CatCMAwM(x_space=box, z_space=levels or None, seed=rng.integers(2**31))
        while not solver.generation or not solver.should_stop():
            if problem.evaluations + solver.population_size > budget:
                return
            points = [solver.ask() for _ in range(solver.population_size)]
            solver.tell([(point, evaluate(point.z if k else (), point.x)) for point in points])


def with_pycma(problem, budget, seed):
    k, low, high = problem.number_of_integer_variables, problem.lower_bounds, problem.upper_bounds
    evaluate, rng = objective(problem), np.random.default_rng(seed)
    options = {"bounds": [low, high], "CMA_stds": (high - low) / 4, "verbose": -9, "seed": seed + 1}
    options |= {"integer_variables": list(range(k))}

    def within_budget(x):
        if problem.evaluations >= budget:
            raise Over
        return evaluate(x[:k], x[k:])

    cma.fmin2(within_budget, lambda: rng.uniform(low, high), 1, options, restarts=9)


def solved_by_function(solver, name, instances, dimension, budget, seed, **options):
    suite = cocoex.Suite(name, "", f"dimensions:{dimension} instance_indices:{instances}")
    solved = collections.Counter()
    for number, problem in enumerate(suite):
        with contextlib.suppress(Over):
            solver(problem, budget, 1000 * seed + number, **options)
        solved[problem.id_function] += problem.final_target_hit
    return solved, len(suite)


PEERS = {"pycma": with_pycma, "cmaes": with_cmaes}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["bbob", "bbob-mixint"])
    parser.add_argument("--instances", default="1-3")
    parser.add_argument("--dimension", type=int, default=10)
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--restarts", nargs="*", default=["auto"])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=[])
    args = parser.parse_args()
    solvers = {f"restarts={name}": (ours, {"restarts": name}) for name in args.restarts}
    solvers |= {name: (PEERS[name], {}) for name in args.peers}
    for name, (solver, options) in solvers.items():
        for seed in range(args.seeds):
            solved, count = solved_by_function(
                solver, args.suite, args.instances, args.dimension, args.budget, seed, **options
            )
            by_function = " ".join(str(solved[f]) for f in sorted(solved))
            print(f"{name:16} seed {seed}: {solved.total()} of {count}  (f1 to f24: {by_function})")


if __name__ == "__main__":
    main()
