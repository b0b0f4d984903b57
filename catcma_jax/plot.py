"""Matplotlib figures of results, and of a run's distribution. Needs the `plot` extra."""

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from catcma_jax import CatCMA, Categorical, Front, Result, State
from catcma_jax._ask_tell.optimiser import parts
from catcma_jax._checks import import_extra
from catcma_jax._results.result import space_of
from catcma_jax._results.state import to_run

plt = import_extra("matplotlib.pyplot", "plot")

__all__ = ["convergence", "diagnostics", "front", "trials"]

_MOST_NAMED = 10  # lines in a legend
_MOST_LINES = 200
_MOST_VARIABLES = 9
_MOST_PANELS = 24  # of trials


def convergence(
    results: Result | Mapping[str, Result], *, optimum: float = 0.0, ax: Any = None
) -> Any:
    """Plot the best feasible value against evaluations: of many runs, the median and quartiles.

    Args:
        results: A result, or several by name.
        optimum: This is subtracted. The scale is logarithmic unless values fall below it.
        ax: The axes to draw on. They default to those of a new figure.

    Returns:
        The figure.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise TypeError("convergence takes a Result of minimize, or a dict of them by name.")
    ax = ax or plt.subplots(figsize=(6, 4), layout="constrained")[1]
    lines, seen = [], []
    for result in named.values():
        marks, values = (
            np.asarray(x) for x in (result.history.evaluations, result.history.fitness)
        )
        # A run that has stopped keeps its last value at the marks of the longest one.
        marks = marks.reshape(-1, marks.shape[-1]).max(axis=0)
        values = values.reshape(-1, len(marks)).astype(float) - optimum
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
        lines += ax.plot(marks, median)
        if len(values) > 1:
            ax.fill_between(marks, low, high, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
        seen.append(low[np.isfinite(low)])
    shown = np.concatenate(seen)
    if np.all(shown >= 0) and np.any(shown > 0):
        ax.set_yscale("log")
    ax.set(xlabel="evaluations", ylabel=f"best value − {optimum:.7g}" if optimum else "best value")
    ax.grid(alpha=0.3)
    if isinstance(results, Mapping):
        _legend(ax, lines, list(named))
    if infeasible := sum(np.sum(~np.asarray(result.feasible)) for result in named.values()):
        ax.set_title(f"runs without a feasible point: {infeasible:,}", fontsize="medium")
    return ax.figure


def front(
    fronts: Front | Mapping[str, Front], *, names: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Plot a front: as a staircase for two objectives, and as a line for each point for more.

    Args:
        fronts: A front, or several by name. All runs of one have the same colour.
        names: Those of the objectives.
        ax: The axes to draw on. They default to those of a new figure.

    Returns:
        The figure.
    """
    named = fronts if isinstance(fronts, Mapping) else {"": fronts}
    if not named or not all(isinstance(each, Front) for each in named.values()):
        raise TypeError("front takes a Front of pareto, or a dict of them by name.")
    values = [np.asarray(each.fitness, float) for each in named.values()]
    names = names or [f"objective {m}" for m in range(values[0].shape[-1])]
    if (counts := {x.shape[-1] for x in values}) != {len(names)}:
        raise ValueError(f"There are {len(names)} names, but {sorted(counts)} objectives.")
    ax = ax or plt.subplots(figsize=(6, 4), layout="constrained")[1]
    points = np.concatenate([x[np.isfinite(x).all(axis=-1)] for x in values])
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    for number, rows in enumerate(values):
        for run in rows.reshape(-1, *rows.shape[-2:]) if rows.size else ():
            run = run[np.isfinite(run).all(axis=1)]
            if len(names) == 2:
                lowest = np.minimum.accumulate(run[:, 1])  # under noise, some lie above the steps
                ax.step(run[:, 0], lowest, where="post", color=f"C{number}", linewidth=0.8)
                ax.scatter(*run.T, s=9, color=f"C{number}")
            else:
                shares = (run - low) / np.where(high > low, high - low, 1)
                ax.plot(shares.T, color=f"C{number}", linewidth=0.6, alpha=0.5)
    text = {"parse_math": False, "usetex": False}
    if len(names) == 2:
        ax.set_xlabel(names[0], **text)
        ax.set_ylabel(names[1], **text)
    else:
        labels = [f"{x}\n{a:.3g} to {b:.3g}" for x, a, b in zip(names, low, high, strict=True)]
        ax.set_xticks(range(len(names)), labels if len(points) else names, **text)
        ax.set_ylabel("share of the range")
    if not len(points):
        ax.set_title("no feasible point", fontsize="medium")
    ax.grid(alpha=0.3)
    if isinstance(fronts, Mapping):
        _legend(ax, [plt.Line2D([], [], color=f"C{i}") for i in range(len(named))], list(named))
    return ax.figure


def trials(result: Result) -> Any:
    """Plot the fitness of a search's trials against each variable. Later trials are brighter.

    Infeasible trials are grey crosses, and failed ones ticks along the top. Each element of an
    array has a panel, up to 24 in all. Permutations and subsets have none.

    Args:
        result: One that has `trials`.

    Returns:
        The figure.
    """
    if not isinstance(result, Result):
        raise TypeError(f"trials takes the Result of one objective, not a {type(result).__name__}.")
    if not isinstance(rows := result.trials, list) or not rows:
        raise TypeError("trials takes a Result that has trials: search with record=True.")
    space = space_of(result)
    by_variable = zip(space.names, space.columns, space.slots, space.condition_of, strict=True)
    elements = (
        (name, column, slot.variable, not condition, index)
        for name, column, slot, condition in by_variable
        if slot.kind != "arrangements" and slot.span.stop > slot.span.start
        for index in np.ndindex(slot.variable.shape)
    )
    if not (panels := list(itertools.islice(elements, _MOST_PANELS))):
        raise ValueError("The space has no variable to plot the fitness against.")
    columns = math.ceil(len(panels) ** 0.5)
    shape = math.ceil(len(panels) / columns), columns
    figure = plt.figure(figsize=(3.2 * shape[1] + 0.8, 2.6 * shape[0]), layout="constrained")
    first = None
    for place, (name, column, variable, is_always_active, index) in enumerate(panels, 1):
        ax = figure.add_subplot(*shape, place, sharey=first)
        first = first or ax
        active = [row for row in rows if row[column] is not None or is_always_active]
        values = [functools.reduce(operator.getitem, index, row[column]) for row in active]
        dots = _scatter(
            ax, values, active, isinstance(variable, Categorical), rows[-1]["generation"]
        )
        ax.set_xlabel(f"{name}{list(index) or ''}", parse_math=False, usetex=False)
        if getattr(variable, "log", False):
            ax.set_xscale("log")
    finite = [row["fitness"] for row in rows if math.isfinite(row["fitness"])]
    least = min((x for x in finite if x > 0), default=math.inf)
    if 100 * least < max(finite, default=0) and min(finite) >= 0:
        ax.set_yscale("symlog", linthresh=least)
        ax.locator_params("y", numticks=6)
        ax.set_ylim(min(finite) / 2, 2 * max(finite))
    figure.supylabel("fitness", fontsize="medium")
    figure.colorbar(dots, ax=figure.axes, label="generation")
    return figure


def _scatter(
    ax: Any, values: list[object], rows: list[dict[str, Any]], are_choices: bool, last: int
) -> Any:
    """Draw the fitness of some trials against one value of each, and return the feasible dots."""
    x = np.array(values, object)
    if are_choices:
        names, x = np.unique(list(map(str, values)), return_inverse=True)
        x = x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
        shown = slice(None, None, math.ceil(max(len(names), 1) / _MOST_NAMED))
        ax.set_xticks(np.arange(len(names))[shown], names[shown], parse_math=False, usetex=False)
    x = x.astype(float)
    fitness = np.array([row["fitness"] for row in rows], float)
    generations = np.array([row["generation"] for row in rows], int)
    has_failed = ~(fitness < np.inf)
    is_feasible = np.array([row.get("feasible") is not False for row in rows], bool)
    ax.plot(x[~is_feasible], fitness[~is_feasible], "x", color="0.7", markersize=4, zorder=0)
    along_the_top = {"transform": ax.get_xaxis_transform(), "clip_on": False, "in_layout": False}
    ax.plot(x[has_failed], np.ones(has_failed.sum()), "|", color="C3", **along_the_top)
    ax.grid(alpha=0.3)
    good = is_feasible & ~has_failed
    return ax.scatter(x[good], fitness[good], 10, generations[good], vmin=0, vmax=max(last, 1))


def diagnostics(opt: CatCMA, states: State | Sequence[State]) -> Any:
    """Plot one run: its best value, σ, eigenvalues, mean, and category probabilities.

    Only the first 9 categorical variables are drawn, and at most 200 lines in a panel. Of a
    `OneOf`, only the branch of the last best point is.

    Args:
        opt: The optimiser, which knows the names.
        states: The run's states in order: a list, or one with a leading axis as `scan` gives.

    Returns:
        The figure.
    """
    if not isinstance(states, State):
        states = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    run: State = jax.tree.map(np.asarray, states)
    if (
        run.generation.ndim != 1
        or np.any(np.diff(run.generation) < 0)
        or not np.ptp(run.generation)
    ):
        raise ValueError("diagnostics takes the states of one run, over two or more generations.")
    names, variables = opt.coordinate_names, opt.category_names
    if (run.mean.shape[1], run.probabilities.shape[1]) != (len(names), len(variables)):
        raise ValueError("The states are not those of this optimiser.")

    coordinates, rows_shown = _active(opt, run)
    names = tuple(names[i] for i in coordinates)

    panels: list[tuple[str, Any, Sequence[str], str]] = []
    title = "best value" + " (infeasible)" * (not run.feasible[-1])
    panels.append((title, run.best_fitness, (), "log" if run.best_fitness.min() >= 0 else "linear"))
    if names:
        covariance = run.covariance.astype(float)[:, coordinates]
        eigenvalues = (
            np.linalg.eigvalsh(covariance[..., coordinates])
            if covariance.ndim == 3
            else np.sort(covariance)
        )
        panels.append(("step size σ", run.sigma, (), "log"))
        panels.append(("eigenvalues of σ²C", eigenvalues * run.sigma[:, None] ** 2, (), "log"))
        panels.append(("mean, in search coordinates", run.mean[:, coordinates], names, "linear"))
    probabilities = run.probabilities
    for row in rows_shown[:_MOST_VARIABLES]:
        name, choices = variables[row]
        panels.append(
            (f"probabilities of {name}", probabilities[:, row, : len(choices)], choices, "unit")
        )

    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(4 * columns, 2.8 * rows), layout="constrained")
    for place, panel in enumerate(panels, 1):
        _draw(figure.add_subplot(rows, columns, place), run.evaluations, *panel)
    return figure


def _active(opt: CatCMA, run: State) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the coordinates and categorical variables that the last best point uses."""
    if not (conditions := parts(opt)[1].conditions):
        return np.arange(run.mean.shape[1]), np.arange(run.probabilities.shape[1])
    *coordinates, categories, _ = conditions.of(to_run(run, lanes=False).incumbent.point, axis=-1)
    flags = [flag for kind in coordinates if kind is not None for flag in kind[-1]]
    return np.flatnonzero(flags), np.flatnonzero(categories[-1])


def _draw(ax: Any, x: Any, title: str, values: Any, names: Sequence[str], scale: str) -> None:
    values = values.reshape(len(x), -1)
    # Of too many lines, keep an even spread with both ends, or else the likeliest choices.
    shown = np.unique(np.linspace(0, values.shape[1] - 1, _MOST_LINES).round().astype(int))
    shown = (
        np.argsort(-values[-1])[:_MOST_LINES]
        if scale == "unit" and len(names) > _MOST_NAMED
        else shown
    )
    lines = ax.plot(x, values[:, shown], linewidth=1.2, color=None if names else "C0")
    if names and (scale == "unit" or len(names) <= _MOST_NAMED):
        _legend(ax, lines[:_MOST_NAMED], [names[i] for i in shown[:_MOST_NAMED]])
    if scale == "unit":
        ax.set_ylim(-0.03, 1.03)
    elif scale == "log" and np.any(np.isfinite(values) & (values > 0)):
        ax.set_yscale("log")
    ax.set_title(title, parse_math=False, usetex=False, fontsize="medium")
    ax.set_xlabel("evaluations")
    ax.grid(alpha=0.3)


def _legend(ax: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """A legend of literal text: Matplotlib would typeset `$…$`, and hide a leading `_`."""
    legend = ax.legend(lines, ["."] * len(lines), fontsize="small", loc="best")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), parse_math=False, usetex=False)
