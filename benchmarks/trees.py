"""A two-level OneOf whose best leaf has the most variables and looks the worst at first."""

import argparse

import jax
import numpy as np
import optuna

import catcma_jax as cc
from benchmarks.common import environment, header, row
from catcma_jax.optuna import CatCMASampler

TREE = {"a": {"a1": 1, "a2": 2}, "b": {"b1": 2, "b2": 3, "b3": 5}}  # the reals of each leaf
LEAVES = {leaf: size for leaves in TREE.values() for leaf, size in leaves.items()}
FLOORS = {"a1": 2.0, "a2": 1.5, "b1": 1.2, "b2": 0.8, "b3": 0.0}


def instance(seed):
    rng = np.random.default_rng(seed)
    return {leaf: rng.uniform(-3, 3, size) for leaf, size in LEAVES.items()}


def value(leaf, x, centres):
    return FLOORS[leaf] + ((x - centres[leaf]) ** 2).sum()


def reals(leaves):
    return {leaf: cc.Float(-5, 5, shape=size) for leaf, size in leaves.items()}


def nested(centres):
    def of_branch(leaves):
        return lambda p: p.switch({k: lambda x, k=k: value(k, x, centres) for k in leaves})

    functions = {name: of_branch(leaves) for name, leaves in TREE.items()}
    space = cc.OneOf({name: cc.OneOf(reals(leaves)) for name, leaves in TREE.items()})
    return lambda p: p.switch(functions), space


def flattened(centres):
    choices = {name: cc.Categorical(list(x)) for name, x in (TREE | {"top": TREE}).items()}
    return lambda p: value(p[p["top"]], p[p[p["top"]]], centres), choices | reals(LEAVES)


def minimizing(form):
    def solve(seed, budget):
        options = {"key": seed, "max_evaluations": budget, "jit": False, "progress": False}
        return [t["fitness"] for t in cc.minimize(*form(instance(seed)), **options).trials]

    return solve


def studying(sampler):
    def solve(seed, budget):
        def objective(trial):
            top = trial.suggest_categorical("top", list(TREE))
            leaf = trial.suggest_categorical(top, list(TREE[top]))
            x = [trial.suggest_float(f"{leaf}.{i}", -5, 5) for i in range(LEAVES[leaf])]
            return value(leaf, np.array(x), instance(seed))

        study = optuna.create_study(sampler=sampler(seed=seed))
        study.optimize(objective, budget)
        return [trial.value for trial in study.trials]

    return solve


def compiled(seeds):
    def one(seed, centres):
        return cc.minimize(*nested(centres), key=seed, max_evaluations=5000, target=1e-6)

    centres = jax.tree.map(lambda *x: np.stack(x), *map(instance, seeds))
    return jax.vmap(one)(np.array(seeds), centres)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), help="a range")
    parser.add_argument("--only", default="", help="a part of the names of solvers")
    args = parser.parse_args()
    seeds = range(*args.seeds)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    environment()
    result = compiled(seeds)
    found, spent = np.sum(result.fitness <= 1e-6), np.median(result.evaluations)
    print(f"Compiled, {found} of {len(seeds)} get below 1e-6, in a median of {spent:,.0f}.")
    solvers = {
        "OneOf with jit=False": minimizing(nested),
        "the same tree, flattened by hand": minimizing(flattened),
        "CatCMASampler": studying(CatCMASampler),
        "TPESampler": studying(optuna.samplers.TPESampler),
    }
    header("best value: median (mean)", "100 trials", "300 trials")
    for name, solve in solvers.items():
        if args.only in name:
            best = np.minimum.accumulate([solve(seed, 300) for seed in seeds], axis=1)[:, [99, 299]]
            row(name, *(f"{np.median(x):.3g} ({x.mean():.3g})" for x in best.T))


if __name__ == "__main__":
    main()
