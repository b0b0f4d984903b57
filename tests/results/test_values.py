"""Masked arrays, tensors and missing entries, wherever a value may stand."""

import numpy as np
import pandas as pd
import pytest

import catcma_jax as cc
from tests.helpers import assert_same

SPACE = cc.Float(-1, 1, shape=1)
PLAIN = {"key": 0, "jit": False, "surrogate": False, "max_evaluations": 120}


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def masked(x):
    """-1 where x is at most 0, and otherwise a mask over -1."""
    return np.ma.masked_array(-np.ones_like(x), x > 0)


@pytest.mark.parametrize(
    "spell",
    [
        lambda x: [np.ma.masked if x[0] > 0 else -1.0],
        lambda x: np.ma.masked if x[0] > 0 else -1.0,
        masked,
        lambda x: {"a": masked(x), "b": [masked(x), -1]},
        lambda x: pd.Series([pd.NA if x[0] > 0 else -1], dtype="Int64"),
    ],
)
def test_a_masked_constraint_is_violated(spell):
    result = cc.minimize(lambda x: cc.Outcome(-x[0], spell(x)), SPACE, **PLAIN)
    assert result.feasible and -0.01 < result.params[0] <= 0
    assert all(row["feasible"] == (row["params.x"][0] <= 0) for row in result.trials)


@pytest.mark.parametrize("batched", [False, True])
def test_a_masked_fitness_is_a_failure(batched):
    def fn(x):
        return cc.Outcome((masked(x) * (1 + x))[..., 0][()], aux=masked(x))

    result = cc.minimize(fn, SPACE, batched=batched, **PLAIN)
    assert result.fitness == pytest.approx(-1, abs=0.02) and result.params[0] <= 0
    failed = [row for row in result.trials if row["params.x"][0] > 0]
    assert failed and np.isnan([[row["fitness"], *row["aux"]] for row in failed]).all()


def test_a_masked_objective_is_off_the_front():
    front = cc.pareto(lambda x: [x[0], (masked(x) * x)[0]], SPACE, **PLAIN)
    assert len(front.fitness) > 5 and front.params.max() <= 0


def test_masked_values_told_or_given_as_arguments():
    opt = cc.CatCMA(SPACE, constraints=1)
    state = opt.init(0)
    population, values = opt.ask(state), np.ma.masked_less(np.arange(-3.0, 3), 0)
    plain = values.filled(np.nan)
    expected = opt.tell(state, population, plain, -plain[:, None])
    assert_same(opt.tell(state, population, values, -values[:, None]), expected)
    assert_same(opt.tell(state, population, list(values), [[-x] for x in values]), expected)
    for call in (
        lambda: cc.Float(np.ma.masked, 1),
        lambda: opt.init(0, start=masked(np.ones(1))),
        lambda: cc.minimize(np.sum, SPACE, target=np.ma.masked, **PLAIN),
    ):
        with pytest.raises((TypeError, ValueError), match=r"NaN|must be a number"):
            call()


@pytest.mark.parametrize("unknown", [np.ma.masked, None, pd.NA])
def test_an_earlier_point_with_an_unknown_value_is_not_the_best(unknown):
    opt, good = cc.CatCMA(SPACE), ([-0.5], cc.Outcome(5.0, [-1.0]))
    expected = opt.init(0, earlier=[good])
    assert_same(opt.init(0, earlier=[([0.9], cc.Outcome(0.0, [unknown])), good]), expected)
    with pytest.warns(UserWarning, match="Skipping 1 of 2"):
        assert_same(opt.init(0, earlier=[([0.9], unknown), good]), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spell", ["list", "stack", "batch"])
def test_objectives_may_be_tensors_with_gradients(torch, spell):
    def plain(x):
        return cc.Outcome([x[0] ** 2, (x[0] - 1) ** 2], [0.25 - x[0]])

    def fn(x):
        outcome = plain(torch.tensor(x.T, requires_grad=True))
        stacked = torch.stack(outcome.fitness, dim=-1)
        return outcome if spell == "list" else outcome.replace(fitness=stacked)

    front = cc.pareto(fn, SPACE, batched=spell == "batch", **PLAIN)
    np.testing.assert_allclose(front.fitness, cc.pareto(plain, SPACE, **PLAIN).fitness, 1e-12)


@pytest.mark.filterwarnings("error")
def test_tensors_in_a_fitness_an_aux_a_start_and_tell(torch, tmp_path):
    buffer = torch.zeros(1, dtype=torch.float64)

    def fn(x):
        buffer[:] = x[0]
        loss = torch.tensor(x[0], requires_grad=True).to(torch.bfloat16) ** 2
        return cc.Outcome(loss, aux={"x": buffer})

    for _ in range(2):
        result = cc.minimize(fn, SPACE, start=torch.ones(1), checkpoint=tmp_path, **PLAIN)
        assert result.trials[0]["fitness"] == 1 and result.fitness < 1e-3
        assert all(row["aux.x"] == row["params.x"] for row in result.trials)
    opt = cc.CatCMA(SPACE)
    state = opt.init(0)
    assert opt.tell(state, opt.ask(state), torch.arange(6.0, requires_grad=True)).best_fitness == 0
    with pytest.raises(TypeError, match="True or False"):
        cc.minimize(lambda x: cc.Outcome(0.0, torch.tensor(x) < 0), SPACE, **PLAIN)
