"""`record`: the trials of a compiled search."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import catcma_jax as cc
from tests.helpers import PLANE, assert_same, compilations, mixed_loss, mixed_space, python_search


def with_aux(p):
    return cc.Outcome(mixed_loss(p), {"low": 1 - p["x"][0]}, {"twice": 2 * p["n"], "unit": "m"})


def sphere(x):
    return jnp.sum(x**2)


@pytest.mark.slow
def test_the_trials_are_the_evaluations_and_have_the_columns_of_a_python_search():
    result = cc.minimize(with_aux, mixed_space(), key=0, max_evaluations=3_001)
    table = pd.DataFrame(result.trials)
    assert len(table) == result.evaluations
    assert set(table) == set(python_search(with_aux, max_evaluations=1).trials[0])
    assert table["generation"].tolist() == sorted(table["generation"])
    assert table["fitness"][table["feasible"]].min() == result.fitness
    assert (table["aux.twice"] == 2 * table["params.n"]).all()
    for row in result.trials[::200]:
        params = {name: row[f"params.{name}"] for name in mixed_space()}
        expected = mixed_loss(params | {"x": np.array(params["x"])})
        assert row["fitness"] == pytest.approx(expected, rel=1e-4, abs=1e-6)

    known = python_search(with_aux, known=result, max_evaluations=1)
    assert known.fitness <= result.fitness
    assert known.aux["unit"] == "m"
    opt = cc.CatCMA(mixed_space())
    assert opt.centre(opt.init(0, earlier=result))["n"] == result.params["n"]


def test_only_a_small_single_search_records_by_default_and_that_changes_no_bit():
    def search(budget=3_000, **options):
        return cc.minimize(sphere, PLANE, key=0, max_evaluations=budget, **options)

    recorded = search()
    assert search(record=False).trials is None
    assert_same(search(record=False).state, recorded.state)
    with compilations() as compiled:
        assert len(search(9_000).trials) == 9_000
    assert not compiled
    assert search(10_001).trials is None
    assert jax.eval_shape(lambda: search().trials) is None
    assert jax.eval_shape(lambda: search(runs=2).trials) is None


def test_a_record_that_is_too_large_is_refused_if_asked_for_and_is_otherwise_left_out():
    def objective(x):
        return cc.Outcome(sphere(x), aux=jnp.resize(x, 100_000))

    options = {"key": 0, "max_evaluations": 6_000, "target": 1e9}
    with pytest.raises(ValueError, match="numbers in a record of trials"):
        cc.minimize(objective, PLANE, record=True, **options)
    assert cc.minimize(objective, PLANE, **options).trials is None


def test_runs_that_stop_at_different_times_have_their_own_rows_also_in_a_trace():
    def search(target):
        options = {"key": 0, "runs": 2, "max_evaluations": 300, "record": True}
        result = cc.minimize(sphere, PLANE, target=target, **options)
        return result, result.trials

    result, stacked = jax.vmap(search)(jnp.array([1e-2, -1.0]))
    assert stacked["params.x"].shape == (2, 2, 300, 2)
    is_used = stacked["generation"] >= 0
    np.testing.assert_array_equal(is_used.sum(axis=2), result.evaluations)
    assert result.evaluations[0].max() < 300
    np.testing.assert_array_equal(np.nanmin(stacked["fitness"], axis=2), result.fitness)
    np.testing.assert_array_equal(np.isnan(stacked["fitness"]), ~is_used)
    assert sum(row["run"] == (0, 1) for row in result.trials) == result.evaluations[0, 1]
    assert len(result.best().trials) == result.best().evaluations


def test_a_checkpoint_keeps_them_past_the_default_budget_and_they_begin_where_it_has_none(tmp_path):
    def search(budget, **options):
        return cc.minimize(sphere, PLANE, key=0, max_evaluations=budget, **options)

    search(3_000, checkpoint=tmp_path / "with")
    whole = search(12_000, record=True).trials
    assert search(12_000, checkpoint=tmp_path / "with").trials == whole
    assert search(10**9, max_seconds=0, checkpoint=tmp_path / "with").trials is None
    assert search(10**5, max_seconds=0, checkpoint=tmp_path / "with").trials[:12_000] == whole
    search(3_000, checkpoint=tmp_path / "without", record=False)
    assert search(6_000, checkpoint=tmp_path / "without").trials == whole[3_000:6_000]
    assert search(6_000, checkpoint=tmp_path / "without").trials == whole[3_000:6_000]


@pytest.mark.slow
def test_a_front_is_among_its_trials():
    def objectives(x):
        return cc.Outcome((sphere(x), sphere(x - 1)), aux=x[0])

    front = cc.pareto(objectives, PLANE, key=0, max_evaluations=2_400)
    trials = {(row["fitness.0"], row["fitness.1"]) for row in front.trials}
    assert set(map(tuple, front.fitness.tolist())) <= trials
    assert all(row["aux"] == row["params.x"][0] for row in front.trials)
