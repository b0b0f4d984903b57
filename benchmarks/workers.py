"""Evaluations that differ in length: how busy `workers` are, and how soon they reach a target.

Times are log-normal with σ = 1. All parts but `busy` and `cost` run on a simulated clock.
"""

import argparse
import concurrent.futures
import contextlib
import heapq
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np

import catcma_jax as cc
from benchmarks.common import environment, header, row
from catcma_jax import problems

TARGET = 1e-6


def durations(seed):
    """Endless log-normal times, whose mean is 1."""
    rng = np.random.default_rng([seed, 1])
    while True:
        yield from rng.lognormal(-0.5, 1, 1_000)


class SimulatedWorkers(concurrent.futures.Executor):
    """Once every worker has a call, or the budget is out, the clock moves to the first to end.

    Attributes:
        ends: The time and the value of each call that has ended.
    """

    def __init__(self, count, budget, duration):
        self.count, self.left, self.duration = count, budget, duration
        self.now, self.running, self.ends = 0.0, [], []

    def submit(self, fn, params):
        future, self.left = concurrent.futures.Future(), self.left - 1
        heapq.heappush(
            self.running, (self.now + self.duration(params), self.left, future, fn(params))
        )
        while len(self.running) == self.count or (self.running and not self.left):
            self.now, _, ended, returned = heapq.heappop(self.running)
            self.ends.append((self.now, returned[0]))
            ended.set_result(returned)
        return future


def search(fn, space, seed, budget, **options):
    options = {"jit": False, "progress": False, "surrogate": False} | options
    return cc.minimize(fn, space, key=seed, max_evaluations=budget, **options)


def with_workers(fn, space, seed, budget, count, slowness=lambda params: 1, **options):
    """The time and the value of each evaluation of a search that keeps `count` running."""
    times = durations(seed)
    clock = SimulatedWorkers(count, budget, lambda params: slowness(params) * next(times))
    search(fn, space, seed, budget, executor=clock, workers=count, **options)
    return np.array(clock.ends)


def in_generations(fn, space, seed, budget, count, **options):
    """The same for whole generations of `count` points, each of which waits for its slowest."""
    trials = search(fn, space, seed, budget, population_size=count, **options).trials
    times, now, ends = durations(seed), 0, []
    for _, generation in itertools.groupby(trials, lambda trial: trial["generation"]):
        own = sorted((now + next(times), trial["fitness"]) for trial in generation)
        now, ends = own[-1][0], ends + own
    return np.array(ends)


def time_to_target(ends):
    return ends[ends[:, 1] <= TARGET, 0].min(initial=np.inf)


def functions():
    """The paper's three at size 5 and a rotated ellipsoid, in NumPy, each with its space."""
    rotation = np.linalg.qr(np.random.default_rng(7).normal(size=(10, 10)))[0]
    scales = 1e6 ** np.linspace(0, 1, 10)

    def sphere_com(p):
        return (p["x"] ** 2).sum() + (p["c"] != 0).sum()

    def rosenbrock_clo(p):
        x, after_zeros = p["x"], 5 - np.cumprod(p["c"] == 0).sum()
        return (100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2).sum() + after_zeros

    def mc_proximity(p):
        return ((p["x"] - p["c"] / 5) ** 2 + p["c"] / 5).sum()

    mixed = problems.sphere_com(5).space
    return {
        "SphereCOM": (sphere_com, mixed),
        "RosenbrockCLO": (rosenbrock_clo, mixed),
        "MCProximity": (mc_proximity, mixed),
        "ellipsoid": (lambda x: scales @ (rotation @ x) ** 2, cc.Float(-5, 5, shape=10, init=2.0)),
    }


def target(seeds):
    header(f"median time to {TARGET:g}", "workers", "whole generations", "`workers`", "ratio")
    for (name, problem), count in itertools.product(functions().items(), (8, 32, 256)):
        whole, ours = (
            np.median(
                [time_to_target(way(*problem, x, 10**5, count, target=TARGET)) for x in seeds]
            )
            for way in (in_generations, with_workers)
        )
        row(name, count, f"{whole:,.0f}", f"{ours:,.0f}", f"{ours / whole:.2f}")


def slow(seeds):
    """Whether an optimum is still found if its region takes ten times as long to evaluate."""

    def two_basins(x):
        return min(((x - 2) ** 2).sum(), 1 + ((x + 2) ** 2).sum())

    cases = {
        "a sphere, slow within 2 of its optimum": (
            lambda x: ((x - 2) ** 2).sum(),
            lambda x: ((x - 2) ** 2).sum() < 4,
        ),
        "two basins, the better one slow": (two_basins, lambda x: x.sum() > 0),
    }
    header("runs that find it in 10,000 evaluations", "workers", "even times", "ten times slower")
    for (name, (fn, is_slow)), count in itertools.product(cases.items(), (8, 32)):
        found = []
        for factor in (1, 10):
            options = {"target": TARGET, "slowness": lambda x, f=factor, s=is_slow: f ** s(x)}
            space = cc.Float(-5, 5, shape=5)
            runs = [with_workers(fn, space, x, 10_000, count, **options) for x in seeds]
            found.append(sum(time_to_target(ends) < np.inf for ends in runs))
        row(name, count, *(f"{x} of {len(seeds)}" for x in found))


def with_a_sampler(sampler, table, seed, until, count):
    """The time and the value of each trial of an Optuna study that keeps `count` running."""
    import optuna

    study, times, now, running, ends = (
        optuna.create_study(sampler=sampler),
        durations(seed),
        0,
        [],
        [],
    )
    while now < until:
        trial = study.ask()
        params = {
            name: trial.suggest_categorical(name, values)
            if table.is_categorical(name)
            else values[trial.suggest_int(name, 0, len(values) - 1)]
            for name, values in table.options.items()
        }
        heapq.heappush(running, (now + next(times), trial.number, table.loss(params)))
        if len(running) == count:
            now, number, loss = heapq.heappop(running)
            study.tell(number, loss)
            ends.append((now, loss))
    return np.array(ends)


def tables(seeds):
    import optuna

    from benchmarks import tables
    from catcma_jax.optuna import CatCMASampler

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    moments, count = (6.25, 12.5, 25), 8  # about 50, 100 and 200 evaluations
    samplers = {"TPE": optuna.samplers.TPESampler, "CatCMASampler": CatCMASampler}
    header("geometric mean rank", "method", *(f"at time {x}" for x in moments))
    for family in tables.FAMILIES:
        ranks = {name: [] for name in ("`workers`", *samplers)}
        for table, seed in itertools.product(tables.tables(family), seeds):
            runs = [with_workers(table.loss, table.space(), seed, 250, count, surrogate=None)]
            for kind in samplers.values():
                runs.append(with_a_sampler(kind(seed=seed), table, seed, moments[-1], count))
            for own, ends in zip(ranks.values(), runs, strict=True):
                own.append(table.rank([ends[ends[:, 0] <= x, 1].min() for x in moments]))
        for name, own in ranks.items():
            row(family, name, *(f"{x:.1f}" for x in np.exp(np.log(own).mean(axis=0))))


@contextlib.contextmanager
def dask_executor(count):
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.Client(n_workers=count, **local) as client:
        yield client.get_executor()


def timed_evaluations(space, seed, seconds, **options):
    """When each evaluation began and ended, `(len(seconds), 2)`, from the start of a compiled call.

    The nth evaluation to begin sleeps for `seconds[n]`, whichever worker has it.
    """

    def sleeping(x, folder):
        start = time.time()
        # Appending is atomic, so the position numbers the evaluations across processes too.
        with Path(folder, "begun").open("ab", buffering=0) as file:
            file.write(b".")
            number = file.tell() - 1
        time.sleep(seconds[number])
        with Path(folder, "times").open("a") as file:
            print(start, time.time(), file=file)
        return (x**2).sum()

    search(np.sum, space, seed, len(seconds), max_seconds=0, **options)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        start = time.time()
        search(sleeping, space, seed, len(seconds), args=(folder,), **options)
        return np.loadtxt(Path(folder, "times")) - start


def busy(seeds):
    """The share of their time that workers evaluate: the median of five seeds, and the range."""
    threads, space = concurrent.futures.ThreadPoolExecutor, cc.Float(-5, 5, shape=10)
    cases = [
        ("threads", 8, 0.3, threads),
        ("threads", 32, 0.3, threads),
        ("local processes", 8, 0.3, lambda count: contextlib.nullcontext()),
        ("Dask on loopback", 8, 0.6, dask_executor),
    ]
    measures = ("until the last begins", "until the last ends", "the same with no overhead")
    header("on", "workers", "mean seconds", *measures)
    for name, count, mean, kind in cases:
        budget, shares = 120 * count, []
        for seed in seeds[:5]:
            times = np.fromiter(durations(seed), float, budget)
            with kind(count) as executor:
                options = {"executor": executor, "workers": count, "surrogate": None}
                spans = timed_evaluations(space, seed, mean * times, **options)
            measured = [np.diff(spans.clip(max=x)).sum() / (count * x) for x in spans.max(axis=0)]
            simulated_end = with_workers(np.sum, space, seed, budget, count)[-1, 0]
            shares.append([*measured, times.sum() / (count * simulated_end)])
        percents = 100 * np.transpose(shares)
        cells = (f"{np.median(x):.1f}% ({x.min():.1f} to {x.max():.1f})" for x in percents)
        row(name, count, mean, *cells)


def cost(seeds):
    header("the search's own ms for a result", "8 workers", "32", "256")
    for surrogate, budget in ((False, 5_000), (True, 1_000)):
        times = []
        for count in (8, 32, 256):
            for _ in range(2):  # the first compiles
                start = time.perf_counter()
                problem = functions()["RosenbrockCLO"]
                with_workers(*problem, seeds[0], budget, count, surrogate=surrogate)
            times.append(1e3 * (time.perf_counter() - start) / budget)
        row(f"surrogate={surrogate}", *(f"{x:.2f}" for x in times))


def main():
    named = {part.__name__: part for part in (busy, target, tables, slow, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=named)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1_000)
    args = parser.parse_args()
    environment()
    for part in args.parts:
        named[part](range(args.first_seed, args.first_seed + args.seeds))


if __name__ == "__main__":
    main()
