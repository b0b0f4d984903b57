"""Purely discrete problems in 5,000 evaluations: under constraints, and on the PBO suite.

Instances and seeds below 1,000 were used in tuning, so the defaults begin there.
"""

import argparse
import functools

import ioh
import jax
import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import IntegerRandomSampling
from pymoo.optimize import minimize as pymoo_minimize

import catcma_jax as cc
from benchmarks import discrete_problems
from benchmarks.common import environment, header, row, u_test
from benchmarks.contenders import Contender, race

BUDGET, BITS = 5_000, 64
MARKS = {1: " +", 0: "", -1: " −"}


def with_library(instance, seed, restarts="auto"):
    """The best feasible value, or inf."""

    def objective(x, data):
        return cc.Outcome(*instance.evaluate(data, x))

    data = jax.tree.map(np.float32, instance.data)
    options = {"key": seed, "max_evaluations": BUDGET, "restarts": restarts, "progress": False}
    result = cc.minimize(objective, instance.space(), args=(data,), **options)
    return float(result.fitness) if result.feasible else np.inf


class RandomResetting(Mutation):
    """Each of n variables takes another value with the chance 1 / n. For bits, that is a flip."""

    def _do(self, problem, X, random_state, **_):
        choices = int(problem.xu[0]) + 1
        changes = random_state.random(X.shape) < 1 / problem.n_var
        return (X + changes * random_state.integers(1, choices, X.shape)) % choices


def with_pymoo(instance, seed):
    """The same from pymoo's GA, with a population of 50 and no repeats within it."""

    class Wrapped(Problem):
        def _evaluate(self, X, out):
            outcomes = [instance.evaluate(instance.data, x) for x in X.astype(int)]
            out["F"], out["G"] = map(np.array, zip(*outcomes, strict=True))

    count = len(instance.data[-1])
    problem = Wrapped(instance.size, n_ieq_constr=count, xl=0, xu=instance.choices - 1, vtype=int)
    operators = {"crossover": UniformCrossover(), "mutation": RandomResetting()}
    if instance.is_ordered and instance.choices > 2:  # as pymoo's manual has it for integers
        options = {"prob": 1.0, "eta": 3.0, "vtype": float, "repair": RoundingRepair()}
        operators = {"crossover": SBX(**options), "mutation": PM(**options)}
    solver = GA(50, IntegerRandomSampling(), **operators)
    result = pymoo_minimize(problem, solver, ("n_eval", BUDGET), seed=seed)
    return np.inf if result.F is None else float(result.F[0])


def constrained(numbers, peers):
    solvers = {"this library": with_library} | ({"pymoo's GA": with_pymoo} if peers else {})
    header(f"of {len(numbers)}", *(f"{x}: {y}" for x in solvers for y in ("solved", "median gap")))
    for kind in discrete_problems.KINDS:
        instances, cells = {x: discrete_problems.instance(kind, x) for x in numbers}, []
        for solver in solvers.values():
            gaps = np.array(
                [(solver(x, s) - x.optimum) / abs(x.optimum) for s, x in instances.items()]
            )
            assert gaps.min() >= 0
            cells += [np.sum(gaps == 0), f"{np.median(gaps):.2%}".replace("inf%", "infeasible")]
        row(kind, *cells)


def speed(number):
    header("µs for an evaluation", "this library", 'restarts="fresh"', "speed ratio to pymoo's GA")
    solvers = with_library, functools.partial(with_library, restarts="fresh"), with_pymoo
    for kind in discrete_problems.KINDS:
        instance = discrete_problems.instance(kind, number)
        timed = [Contender(functools.partial(x, instance, number), BUDGET) for x in solvers]
        race(timed, 4)
        own, fresh, peer = (x.microseconds for x in timed)
        row(kind, f"{own:.1f}", f"{fresh:.1f}", f"{peer / own:.2g}")


def bits_with_library(problem, seed, space):
    def objective(x):
        return np.negative(problem(np.asarray(x, int).tolist()))

    options = {"key": seed, "max_evaluations": BUDGET, "progress": False}
    return -float(cc.minimize(objective, space, jit=False, batched=True, **options).fitness)


def one_plus_one(problem, seed):
    """The (1+1) EA, with heavy-tailed mutation rates (Doerr et al., 2017) and at least one flip."""
    rng, sizes = np.random.default_rng(seed), np.arange(1, BITS // 2 + 1)
    rates = rng.choice(sizes, 2 * BUDGET, p=sizes**-1.5 / np.sum(sizes**-1.5)) / BITS
    flips = rng.random((2 * BUDGET, BITS)) < rates[:, None]
    return _single_chain(problem, rng, flips[flips.any(axis=1)], np.zeros(BUDGET))


def annealing(problem, seed):
    """Single flips, as the temperature falls geometrically from 2 to 0.05.

    Where a flip changes the value by less than 1 on average, the temperatures are in that unit.
    """
    rng = np.random.default_rng(seed)
    flips = np.eye(BITS, dtype=bool)[rng.integers(BITS, size=BUDGET)]
    points = rng.integers(2, size=(50, BITS))
    changes = np.subtract(problem((points ^ flips[:50]).tolist()), problem(points.tolist()))
    unit = min(1, np.abs(changes).mean() or 1)
    tolerances = unit * np.geomspace(2, 0.05, BUDGET) * rng.exponential(size=BUDGET)
    return _single_chain(problem, rng, flips, tolerances)


def _single_chain(problem, rng, flips, tolerances):
    """The best value of a chain that accepts each change which loses no more than its tolerance."""
    x = rng.integers(2, size=BITS)
    best = value = problem(x.tolist())
    for flip, tolerance in zip(flips, tolerances[1:], strict=False):
        if (new := problem((x ^ flip).tolist())) >= value - tolerance:
            x, value, best = x ^ flip, new, max(best, new)
    return best


def pbo(seeds, functions):
    """Instance 1 has a regular optimum, so each run flips and reorders the bits at random."""
    solvers = {
        "booleans": functools.partial(bits_with_library, space=cc.Categorical(2, shape=BITS)),
        "integers": functools.partial(bits_with_library, space=cc.Int(0, 1, shape=BITS)),
        "(1+1) EA": one_plus_one,
        "annealing": annealing,
    }
    header("mean best value, maximised", *solvers)
    behind = {"booleans": 0, "integers": 0}
    for number in functions:
        problem = ioh.get_problem(number, 1, BITS, ioh.ProblemClass.PBO)
        values = {
            name: [solver(_disguised(problem, seed), seed) for seed in seeds]
            for name, solver in solvers.items()
        }
        rival = max(values["(1+1) EA"], values["annealing"], key=np.mean)
        marks = {name: MARKS[u_test(values[name], rival)] for name in behind}
        behind = {name: count + (marks[name] == " −") for name, count in behind.items()}
        cells = (f"{np.mean(x):.4g}{marks.get(name, '')}" for name, x in values.items())
        row(problem.meta_data.name, *cells)
    row("level or ahead", *(len(functions) - count for count in behind.values()), "", "")


def _disguised(problem, seed):
    rng = np.random.default_rng([seed, 1])
    mask, order = rng.integers(2, size=BITS), rng.permutation(BITS)
    return lambda x: problem((np.asarray(x)[..., order] ^ mask).tolist())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["constrained", "pbo", "speed"])
    parser.add_argument("--first", type=int, default=1_000, help="instance and seed")
    parser.add_argument("--count", type=int, help="by default 30 instances, or 20 seeds")
    parser.add_argument("--no-peers", action="store_true", help="leave out pymoo")
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 26), help="of PBO")
    args = parser.parse_args()
    environment()
    if "constrained" in args.parts:
        constrained(range(args.first, args.first + (args.count or 30)), not args.no_peers)
    if "pbo" in args.parts:
        pbo(range(args.first, args.first + (args.count or 20)), args.functions)
    if "speed" in args.parts:
        speed(args.first)


if __name__ == "__main__":
    main()
