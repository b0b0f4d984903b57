"""The paper's experiments, vmapped over seeds. Draws each figure and prints its medians."""

import argparse
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import optuna

import catcma_jax as cc
from benchmarks import suite
from benchmarks.common import environment, header, output, row
from catcma_jax import problems

MARGINS = ("large", "small", "recommended")
FLOOR = 1e-10  # of the figures


def tracer(fn, opt, budget, observe=lambda state: state.best_fitness):
    """The evaluations, and a function from `(keys, margin, *data)` to each run's observations."""
    generations = budget // opt.population_size

    def one(key, margin, *data):
        def step(state, _):
            population = opt.ask(state)
            state = opt.tell(state, population, jax.vmap(lambda p: fn(p, *data))(population.params))
            return state, observe(state)

        state = opt.init(key)
        state = state.replace(rates=state.rates.replace(margin=margin))
        return jax.lax.scan(step, state, length=generations)[1]

    many = jax.jit(lambda keys, *rest: jax.vmap(lambda key: one(key, *rest))(keys))
    return opt.population_size * np.arange(1, generations + 1), many


def margin_of(space, name):
    """Margins are leaves of the state, so one program serves all three."""
    return cc.CatCMA(space, variant="paper", margin=name).init(0).rates.margin


def any_function(size, choices):
    fns = [suite.paper_problem(name, size, choices).fn for name in suite.PAPER]
    return lambda p, which: jax.lax.switch(which, fns, p), problems.mc_proximity(
        size, choices
    ).space


def band(ax, x, values, label=None):
    low, median, high = np.quantile(np.maximum(values, FLOOR), [0.25, 0.5, 0.75], axis=0)
    (line,) = ax.semilogy(x, median, label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def solved(values):
    return f"{np.median(values[:, -1]):.1e} ({np.sum(values[:, -1] < 1e-8)})"


def save(figure, name):
    figure.supxlabel("evaluations")
    figure.savefig(output(f"{name}.png"), dpi=80)
    plt.close(figure)


def traces(keys):
    fn, space = problems.sphere_com(5)
    space = space | {"x": cc.Float(shape=5, init=1.0)}

    def observe(state):
        return state.best_fitness, state.sigma**2 * state.covariance, state.probabilities[:, 0]

    x, run = tracer(fn, cc.CatCMA(space, variant="paper"), 1500, observe)
    figure, axes = plt.subplots(
        3, 3, figsize=(11, 7), sharex=True, sharey="row", layout="constrained"
    )
    header("margin", "median best at 1,500 (solved)", "runs with a wrong category")
    for column, name in zip(axes.T, MARGINS, strict=True):
        best, covariance, q = jax.device_get(run(keys, margin_of(space, name)))
        typical = np.argsort(best[:, -1])[len(best) // 2]
        band(column[0], x, best)
        column[1].semilogy(x, np.linalg.eigvalsh(covariance[typical]))
        column[2].plot(x, q[typical])
        column[0].set_title(f"{name} margin")
        row(name, solved(best), np.sum(best[:, -1] >= 1))
    labels = ["best value", "eigenvalues of σ²C, median run", "q of the best category, median run"]
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label, fontsize="small")
    save(figure, "traces")


def grid(keys):
    figures = [plt.subplots(3, 4, figsize=(13, 7), layout="constrained") for _ in suite.PAPER]
    header("N", "K", *(f"{name}: {' / '.join(MARGINS)}" for name in suite.PAPER))
    for (i, choices), (j, size) in itertools.product(
        enumerate((3, 5, 10)), enumerate((3, 5, 10, 20))
    ):
        fn, space = any_function(size, choices)
        x, run = tracer(fn, cc.CatCMA(space, variant="paper"), 2000 * size)
        cells = []
        for which, (_, axes) in enumerate(figures):
            curves = [np.asarray(run(keys, margin_of(space, name), which)) for name in MARGINS]
            shown = slice(len(x) if suite.PAPER[which] == "RosenbrockCLO" else len(x) // 3)
            for name, values in zip(MARGINS, curves, strict=True):
                band(axes[i, j], x[shown], values[:, shown], name)
            axes[i, j].set_title(f"N = {size}, K = {choices}", fontsize="medium")
            medians = [
                np.median(np.where(v[:, -1] < 1e-8, x[(v < 1e-8).argmax(1)], np.inf))
                for v in curves
            ]
            cells.append(" / ".join(f"{m:,.0f}" if m < np.inf else "–" for m in medians))
        row(size, choices, *cells)
    for name, (figure, axes) in zip(suite.PAPER, figures, strict=True):
        axes[0, 0].legend()
        figure.suptitle(f"{name}: best value")
        save(figure, f"margins-{name}")


def with_tpe(fn, size, which, trials, seed):
    def objective(trial):
        x = [trial.suggest_float(f"x{i}", -3, 3) for i in range(size)]
        c = [trial.suggest_categorical(f"c{i}", range(size)) for i in range(size)]
        return float(fn({"x": np.array(x), "c": np.array(c)}, which))

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=trials)
    return np.minimum.accumulate([trial.value for trial in study.trials])


def comparison(keys, trials, tpe_seeds):
    figure, axes = plt.subplots(3, 3, figsize=(12, 8), layout="constrained")
    header(
        "n",
        "function",
        *(f"{name} at {trials}" for name in ("TPE", "igo", "paper")),
        "igo at end",
        "paper at end",
    )
    for j, size in enumerate((3, 5, 10)):
        fn, space = any_function(size, size)
        runs = {v: tracer(fn, cc.CatCMA(space, variant=v), 1000 * size) for v in ("igo", "paper")}
        for which, name in enumerate(suite.PAPER):
            ax, x = axes[which, j], runs["paper"][0]
            tpe = np.array(
                [with_tpe(jax.jit(fn), size, which, trials, seed) for seed in range(tpe_seeds)]
            )
            band(ax, np.arange(1, trials + 1), tpe, "TPE")
            curves = [
                np.asarray(run(keys, margin_of(space, "recommended"), which))
                for _, run in runs.values()
            ]
            for variant, values in zip(runs, curves, strict=True):
                band(ax, x, values, variant)
            ax.set(title=f"{name}, n = {size}", xscale="log", xlim=(10, None))
            early = [
                tpe[:, -1],
                *(values[:, x.searchsorted(trials, "right") - 1] for values in curves),
            ]
            row(size, name, *(f"{np.median(v):.2g}" for v in early), *map(solved, curves))
    axes[0, 0].legend()
    save(figure, "comparison")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tpe-trials", type=int, default=400)
    parser.add_argument("--tpe-seeds", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    environment()
    keys = jax.random.split(jax.random.key(0), args.seeds)
    traces(keys)
    grid(keys)
    comparison(keys, args.tpe_trials, args.tpe_seeds)


if __name__ == "__main__":
    main()
