"""The surrogate at small budgets: on the paper's functions, and on tables of trained networks."""

import argparse
import collections
import functools
import re
import time

import jax
import numpy as np
import optuna

import catcma_jax as cc
from benchmarks import suite, tables
from benchmarks.common import environment, header, is_installed, row
from catcma_jax.optuna import CatCMASampler


def best_so_far(fn, space, budget, seed, **options):
    """The best value after each evaluation, and the optimiser's own seconds for each."""
    values, inside = [], []

    def recorded(params):
        start = time.perf_counter()
        values.append(float(fn(params)))
        inside.append(time.perf_counter() - start)
        return values[-1]

    start = time.perf_counter()
    cc.minimize(
        recorded, space, key=seed, max_evaluations=budget, jit=False, progress=False, **options
    )
    return np.minimum.accumulate(values), (time.perf_counter() - start - sum(inside)) / budget


def functions(seeds):
    header("function", "surrogate", "50", "100", "400", "ms for an evaluation")
    for name in suite.PAPER:
        fn, space = suite.paper_problem(name, 5)
        space = space | {"x": cc.Float(-3, 3, shape=5, init=space["x"].init)}
        evaluate = jax.jit(lambda disguise, p, fn=fn: suite.disguised(fn, *disguise)(p))
        for surrogate in (True, False):
            runs = []
            for seed in range(seeds or 20):
                instance = functools.partial(
                    evaluate, suite.disguise(jax.random.key(10**6 + seed), 5)
                )
                runs.append(best_so_far(instance, space, 400, seed, surrogate=surrogate))
            curves, seconds = (np.median(x, axis=0) for x in zip(*runs, strict=True))
            row(
                name,
                surrogate,
                *(f"{curves[k - 1]:.3g}" for k in (50, 100, 400)),
                f"{1e3 * seconds:.2f}",
            )


def through_minimize(table, budget, seed, **options):
    return best_so_far(table.loss, table.space(), budget, seed, **options)[0]


def compiled(table, budget, seed):
    """It spends only whole generations, so its last value may stand for a few more evaluations."""
    space = tuple(
        cc.Categorical(len(values)) if table.is_categorical(name) else cc.Int(0, len(values) - 1)
        for name, values in table.options.items()
    )
    options = {"key": seed, "max_evaluations": budget, "progress": False}
    result = cc.minimize(
        lambda index, losses: losses[index], space, args=(table.losses,), **options
    )
    indices = [tuple(x[f"params.{i}"] for i in range(len(space))) for x in result.trials]
    best = np.minimum.accumulate([table.losses[index] for index in indices])
    return np.pad(best, (0, budget - len(best)), "edge")


def through_a_study(table, budget, seed, at_once=1):
    study = cc.Study(table.space(), key=seed)
    for _ in range(budget // at_once):
        for trial in [study.ask() for _ in range(at_once)]:
            study.tell(trial, table.loss(trial.params))
    return np.minimum.accumulate([row["fitness"] for row in study.result.trials])


def through_optuna(sampler, table, budget, seed, in_flight=1):
    def objective(trial):
        return table.loss(
            {
                name: trial.suggest_categorical(name, values)
                if table.is_categorical(name)
                else values[trial.suggest_int(name, 0, len(values) - 1)]
                for name, values in table.options.items()
            }
        )

    study = optuna.create_study(sampler=sampler(seed=seed))
    flying = collections.deque()
    for number in range(budget):
        trial = study.ask()
        flying.append((trial, objective(trial)))
        while flying and (len(flying) == in_flight or number == budget - 1):
            study.tell(*flying.popleft())
    return np.minimum.accumulate([trial.value for trial in study.trials])


def networks(family, seeds, only):
    solvers = {
        "minimize(jit=False)": through_minimize,
        "minimize, compiled": compiled,
        "jit=False, surrogate=False": functools.partial(through_minimize, surrogate=False),
        "Study": through_a_study,
        "Study, in rounds of five": functools.partial(through_a_study, at_once=5),
        "CatCMASampler": functools.partial(through_optuna, CatCMASampler),
        "TPESampler": functools.partial(through_optuna, optuna.samplers.TPESampler),
    }
    for name in ("CatCMASampler", "TPESampler"):
        solvers[f"{name}, eight in flight"] = functools.partial(solvers[name], in_flight=8)
    if is_installed("torch"):
        solvers["GPSampler"] = functools.partial(through_optuna, optuna.samplers.GPSampler)
    loaded = list(tables.tables(family))
    header(f"{family}: geometric mean rank", "100 trials", "300 trials")
    for name, solver in solvers.items():
        if not re.search(only, name):
            continue
        # GPSampler's cost grows with the cube of the trials.
        marks = [99] if name == "GPSampler" else [99, 299]
        ranks = [
            table.rank(solver(table, marks[-1] + 1, 100 * number + seed)[marks])
            for number, table in enumerate(loaded)
            for seed in range(seeds or 40 // len(loaded))
        ]
        row(name, *(f"{x:.2f}" for x in np.exp(np.log(ranks).mean(axis=0))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["functions", *tables.FAMILIES])
    parser.add_argument("--seeds", type=int, help="by default 20, or about 40 runs for a family")
    parser.add_argument("--only", default="", help="a pattern for the names of solvers")
    args = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    environment()
    for part in args.parts:
        functions(args.seeds) if part == "functions" else networks(part, args.seeds, args.only)


if __name__ == "__main__":
    main()
