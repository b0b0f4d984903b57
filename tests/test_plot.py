import io

import jax
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import plot
from tests.helpers import generation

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
