"""Fronts after 100 evaluations, beside Optuna's TPESampler and GPSampler.

A figure is the hypervolume of all the feasible points that a solver evaluated, as a share of that
of the best known front. Each run is kept among the results, so that a long table can be resumed.
"""

import argparse
import functools
import json
import re
import time

import numpy as np
import optuna

import catcma_jax as cc
from benchmarks import front_problems
from benchmarks.common import environment, header, output, row
from catcma_jax.optuna import CatCMASampler

BUDGET = 100


def with_pareto(problem, seed, **options):
    options |= {"max_evaluations": BUDGET, "progress": False}
    options |= {"objectives": problem.objectives, "constraints": problem.constraints}
    cc.pareto(problem.outcome, problem.space(), key=seed, jit=False, **options)


def with_optuna(sampler, problem, seed):
    """A failure is told as very poor values, since Optuna learns nothing from a failed trial."""

    def suggest(trial, name, variable):
        kind, low, high = variable
        if kind == "choice":
            return trial.suggest_categorical(name, range(high + 1))
        return (trial.suggest_float if kind == "real" else trial.suggest_int)(name, low, high)

    def objective(trial):
        x = [suggest(trial, f"x{i}", variable) for i, variable in enumerate(problem.variables)]
        fitness, constraints = problem.evaluate(x)
        for i, value in enumerate(constraints):
            trial.set_constraint(f"g{i}", 1.0 if np.isnan(value) else value)
        return np.nan_to_num(fitness, nan=np.inf, posinf=np.inf).tolist()

    directions = ["minimize"] * problem.objectives
    optuna.create_study(sampler=sampler(seed=seed), directions=directions).optimize(
        objective, BUDGET
    )


SOLVERS = {
    "pareto": with_pareto,
    "without the surrogate": functools.partial(with_pareto, surrogate=False),
    "CatCMASampler": functools.partial(with_optuna, CatCMASampler),
    "TPESampler": functools.partial(with_optuna, optuna.samplers.TPESampler),
    "GPSampler": functools.partial(with_optuna, optuna.samplers.GPSampler),
}


def run(solver, problem, seed):
    """The feasible values that a solver evaluates, and its seconds."""
    values = []

    def evaluate(x):
        fitness, constraints = problem.evaluate(x)
        if np.isfinite(fitness).all() and np.all(np.less_equal(constraints, 0)):
            values.append(fitness)
        return fitness, constraints

    start = time.perf_counter()
    solver(problem._replace(evaluate=evaluate), seed)
    return {"values": values, "seconds": time.perf_counter() - start}


def kept_run(name, problem, seed, resumes):
    path = output(f"front_{name}_{problem.name}_{seed}.json")
    if not (resumes and path.exists()):
        path.write_text(json.dumps(run(SOLVERS[name], problem, seed)))
    return json.loads(path.read_text())


def main():
    suites = {"tuning": front_problems.TUNING, "held-out": front_problems.HELD_OUT}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=suites)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="a pattern for the names of solvers")
    parser.add_argument("--resume", action="store_true", help="reuse the runs that were kept")
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    environment()
    names = [name for name in SOLVERS if re.search(args.only, name)]
    header("problem", "objectives", *names)
    shares = []
    seconds = []
    for problem in map(front_problems.load, suites[args.suite]):
        runs = [[kept_run(x, problem, i, args.resume) for x in names] for i in range(args.seeds)]
        shares.append([[problem.share_of_the_best(x["values"]) for x in each] for each in runs])
        seconds.append([[x["seconds"] for x in each] for each in runs])
        row(problem.name, problem.objectives, *(f"{x:.3f}" for x in np.mean(shares[-1], axis=0)))
    row("mean", "", *(f"{x:.3f}" for x in np.mean(shares, axis=(0, 1))))
    seconds = np.mean(seconds, axis=0)
    row("s for the first run, which compiles", "", *(f"{x:.1f}" for x in seconds[0]))
    if args.seeds > 1:
        row("s for a later run", "", *(f"{x:.2f}" for x in seconds[1:].mean(axis=0)))


if __name__ == "__main__":
    main()
