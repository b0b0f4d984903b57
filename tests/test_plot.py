import io

import jax
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import plot
from tests.helpers import generation, python_search

SPACE = {"$x_$": cc.Float(), "_cost": cc.Categorical(["$1 or $\\bad", "_free"])}


def loss(p):
    return p["$x_$"] ** 2 + (p["_cost"] == "_free")


def texts(figure):
    figure.savefig(io.BytesIO())  # which would fail on bad mathematics
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    return [ax.get_title() for ax in figure.axes] + [
        t.get_text() for x in legends for t in x.get_texts()
    ]


def test_convergence_draws_the_median_and_keeps_names_as_text():
    result = cc.minimize(loss, SPACE, key=0, max_evaluations=300, runs=5, target=1e-4)
    figure = plot.convergence({"_$a^$": result, "best": result.best()})
    np.testing.assert_array_equal(
        figure.axes[0].lines[0].get_ydata(), np.median(result.history.fitness, 0)
    )
    assert "_$a^$" in texts(figure)
    assert figure.axes[0].get_yscale() == "log"
    assert plot.convergence(result, optimum=1).axes[0].get_yscale() == "linear"


def test_diagnostics_uses_the_users_names():
    opt = cc.CatCMA(SPACE)
    states = [opt.init(0)]
    for _ in range(10):
        states.append(generation(opt, loss, states[-1]))
    assert {"$x_$", "probabilities of _cost", "$1 or $\\bad", "_free"} <= set(
        texts(plot.diagnostics(opt, states))
    )
    with pytest.raises(ValueError, match="one run"):
        plot.diagnostics(opt, jax.vmap(opt.init)(np.arange(3)))


@pytest.mark.parametrize("count", [2, 3])
def test_a_front_is_drawn_with_its_names_as_text(count):
    opt = cc.ParetoCatCMA(cc.Float(0, 1, shape=count), objectives=count, population_size=8)
    empty = opt.init(0)
    population = opt.ask(empty)
    front = opt.front(opt.tell(empty, population, population.params))
    figure = plot.front({"$a": front, "_b": opt.front(empty)}, names=[r"$\x$", "y", "z"][:count])
    figure.canvas.draw()
    lines = figure.axes[0].lines
    if count == 2:
        np.testing.assert_array_equal(lines[0].get_xydata(), front.fitness)
    else:
        assert len(lines) == len(front.fitness)
    assert plot.front(opt.front(empty)).axes[0].get_title() == "no feasible point"
    with pytest.raises(ValueError, match="1 names"):
        plot.front(front, names=["a"])


def test_trials_are_drawn_against_each_variable_while_it_is_active():
    space = {
        "$x$": cc.Float(1e-3, 1, log=True, shape=2),
        "limit": cc.Categorical([None, "$5"]),
        "model": cc.OneOf({"deep": {"depth": cc.Int(1, 9)}, "flat": {}}),
        "order": cc.Permutation(3),
    }

    def objective(p):
        fitness = np.nan if p["$x$"][1] > 0.3 else p["$x$"].sum()
        return cc.Outcome(fitness, [p["$x$"][0] - 0.1])

    result = python_search(objective, space, constraints=1)
    figure = plot.trials(result)
    figure.canvas.draw()
    panels = {ax.get_xlabel(): ax for ax in figure.axes[:-1]}
    assert list(panels) == ["$x$[0]", "$x$[1]", "limit", "model", "model.deep.depth"]
    good = [x for x in result.trials if x["feasible"] and np.isfinite(x["fitness"])]
    expected = [[x["params.$x$"][1], x["fitness"]] for x in good]
    assert panels["$x$[1]"].collections[0].get_offsets().tolist() == expected
    deep = sum(x["params.model"] == "deep" for x in good)
    assert len(panels["model.deep.depth"].collections[0].get_offsets()) == deep < len(good)
    assert [x.get_text() for x in panels["limit"].get_xticklabels()] == ["$5", "None"]
    with pytest.raises(TypeError, match="one objective, not a State"):
        plot.trials(result.state)
    with pytest.raises(TypeError, match="record=True"):
        plot.trials(result.replace(_trials=None, _recording=None))
