"""`Study` in one process: what each call does, and how well it searches."""

import concurrent.futures
import csv
import functools
import io
import pickle

import jax
import numpy as np
import pyarrow
import pytest

import catcma_jax as cc
from catcma_jax._configuration import default_surrogate
from tests.helpers import PLANE, SMALL, assert_same, mixed_loss, mixed_space, python_search

BEST = {"x": [1.0, 1.0], "rate": 0.7**10, "n": 7, "kind": "c"}


def new_study(space=None, **options):
    return cc.Study(space or mixed_space(), **{"key": 0, "surrogate": False} | options)


def run(study, count, fn=mixed_loss, at_once=1):
    """Ask for so many trials at once, and tell them in reverse."""
    for _ in range(count // at_once):
        for trial in reversed([study.ask() for _ in range(at_once)]):
            study.tell(trial, fn(trial.params))
    return study


def without_numbers(trials):
    return [{name: x for name, x in row.items() if name != "number"} for row in trials]


@pytest.mark.parametrize(
    ("space", "fn", "options"),
    [
        (None, mixed_loss, {}),
        (None, mixed_loss, {"surrogate": None}),
        (None, mixed_loss, {"start": BEST | {"n": 2}}),
        (SMALL, sum, {}),
    ],
    ids=["plain", "surrogate", "start", "repeats"],
)
def test_told_one_at_a_time_it_is_the_search_of_minimize(space, fn, options):
    result = run(new_study(space, **options), 60, fn).result
    expected = python_search(fn, space, **options)
    assert without_numbers(result.trials) == expected.trials
    assert [row["number"] for row in result.trials] == list(range(60))
    assert (result.fitness, result.evaluations) == (expected.fitness, 60)
    assert result.status == cc.Status.RUNNING


def test_trials_are_told_in_any_order_by_themselves_or_by_number():
    study = new_study()
    assert (study.pending, study.result.trials, study.result.fitness) == ([], [], np.inf)
    trials = [study.ask() for _ in range(20)]
    assert [trial.number for trial in trials] == list(range(20))
    assert len({trial.params["rate"] for trial in trials}) == 20
    study.tell(trials[7], 3.0)
    study.tell(np.int64(19), cc.Outcome(np.float32(2), aux={"by": "me"}))
    study.tell(2.0, np.nan)
    assert study.pending == [x for x in trials if x.number not in (2, 7, 19)]
    assert_same(study.pending[0].params, trials[0].params)
    result = study.result
    assert [row["number"] for row in result.trials] == [7, 19, 2]
    assert (result.fitness, result.evaluations, result.aux) == (2, 3, {"by": "me"})
    assert_same(result.params, trials[19].params)
    assert pickle.loads(pickle.dumps(trials[3])) in study.pending


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, 1.0), ValueError, "Trial 0 has been told already"),
        ((2, 1.0), ValueError, "Trial 2 has not been asked for"),
        ((-1, 1.0), ValueError, "whole number"),
        (("1", 1.0), TypeError, "must be a number"),
        ((1, "0.5"), TypeError, "real number"),
        ((1, None), TypeError, "real number"),
        ((1, [1.0, 2.0]), ValueError, "objectives=M"),
        ((1, cc.Outcome(1.0, [0.0])), ValueError, "number of constraints has changed"),
        ((1, 1.0, {"x": [0, 50]}), ValueError, "within the bounds"),
        ((1, 1.0, {"rate": 0}), ValueError, "within the bounds"),
        ((1, 1.0, {"n": 10}), ValueError, "does not fit"),
        ((1, 1.0, {"y": 1}), ValueError, "the space has only"),
    ],
)
def test_a_bad_tell_is_refused_and_changes_nothing(arguments, error, message, tmp_path):
    study = run(new_study(checkpoint=tmp_path), 1)
    trial = study.ask()
    with pytest.raises(error, match=message):
        study.tell(*arguments)
    for own in (study, new_study(checkpoint=tmp_path)):
        assert own.pending == [trial] and len(own.result.trials) == 1
    study.tell(trial, -1.0)
    assert_same(study.result.params, trial.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": True}, "needs a JAX objective"),
        ({"runs": 2}, r"Study\(\) got an unexpected keyword argument 'runs'"),
        ({"objectives": 0}, "objectives must be a whole number"),
        ({"key": 0.5}, "key must be"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        new_study(checkpoint=tmp_path / "lab", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("at_once", [1, 8, 72])
def test_a_finite_space_is_used_up_without_a_repeat(at_once):
    study = run(new_study(SMALL), 72, sum, at_once)
    with pytest.raises(ValueError, match="No point is left"):
        study.ask()
    result = study.result
    assert len({(row["params.0"], row["params.1"]) for row in result.trials}) == 72
    assert (result.status, result.params) == (cc.Status.CONVERGED, (1, 0))


def test_what_was_really_weighed_is_recorded_as_it_is_and_learned_from(tmp_path):
    rng, study = np.random.default_rng(0), new_study(PLANE, checkpoint=tmp_path)
    weighed = []
    for _ in range(120):
        trial = study.ask()
        assert np.abs(trial.params).max() <= 5
        weighed.append(x := trial.params + rng.uniform(-0.07, 0.07, 2))
        study.tell(trial, (x[0] - 6) ** 2 + (x[1] - 1) ** 2, params=x)
    for result in (study.result, new_study(PLANE, checkpoint=tmp_path).result):
        assert [row["params.x"] for row in result.trials] == np.array(weighed).tolist()
        assert 5 < result.params[0] < 5.07 and abs(result.params[1] - 1) < 0.3
        assert result.fitness == (result.params[0] - 6) ** 2 + (result.params[1] - 1) ** 2


def test_params_may_leave_out_what_was_as_asked_but_not_what_a_new_branch_needs():
    study = new_study()
    trial = study.ask()
    study.tell(trial, 1.0, params={"rate": 1.2, "kind": "a"})
    assert_same(study.result.params, trial.params | {"rate": 1.2, "kind": "a"})

    study = new_study(cc.OneOf({"a": cc.Float(0, 1), "b": cc.Int(0, 3)}), start={"a": 0.25})
    trial = study.ask()
    with pytest.raises(ValueError, match="every variable"):
        study.tell(trial, 1.0, params="b")
    study.tell(trial, 1.0, params={"b": 2})
    assert study.result.to_dict()["params"] == {"b": 2}


def test_added_evaluations_count_like_any_and_a_start_is_still_asked_first():
    study = new_study(start=BEST | {"n": 2})
    for row in python_search(key=5, max_evaluations=20).trials:
        study.add({x[7:]: row[x] for x in row if x.startswith("params.")}, row["fitness"])
    with pytest.raises(ValueError, match="every variable"):
        study.add({"n": 7}, 0.0)
    study.add(BEST, cc.Outcome(-1.0, aux="mine"))
    trial = study.ask()
    assert (trial.number, trial.params["n"], trial.params["x"].tolist()) == (21, 2, [1, 1])
    assert (study.result.evaluations, study.result.aux) == (21, "mine")


def test_a_poor_control_that_is_added_to_each_round_costs_little():
    study, control = new_study(), {"x": [-4.0, 4.0], "rate": 1.0, "n": 1, "kind": "a"}
    for _ in range(100):
        run(study, 7, at_once=7).add(control, 40.0)
    assert study.result.fitness < 1e-8


def test_known_evaluations_are_not_asked_for_and_are_kept_once(tmp_path):
    known = python_search(sum, SMALL, max_evaluations=50)
    for _ in range(2):
        study = run(new_study(SMALL, known=known, checkpoint=tmp_path), 11, sum)
    with pytest.raises(ValueError, match="No point is left"):
        new_study(SMALL, checkpoint=tmp_path).ask()
    assert (study.result.evaluations, study.result.fitness) == (22, 1)


@pytest.mark.slow
def test_it_works_with_noise_constraints_branches_and_inexact_amounts():
    rng = np.random.default_rng(0)
    space = cc.OneOf({"a": cc.Float(-5, 5, shape=2), "b": cc.Int(0, 9)})
    places = {"a": lambda x: x, "b": lambda n: np.array([n + 6.0, 0])}
    study = new_study(space, noisy=True)
    for _ in range(400):
        for trial in [study.ask() for _ in range(5)]:
            x = trial.params.switch(places) + rng.normal(0, 0.01, 2)
            params = {"a": x} if trial.params == "a" else None
            study.tell(trial, cc.Outcome(x @ x + 0.1 * rng.normal(), [1 - x[0]]), params)
    result = study.result
    x = result.params.switch(places)
    assert result.feasible and 1 <= x @ x < 1.4
    assert result.fitness == pytest.approx(x @ x, abs=0.2)


@pytest.mark.slow
def test_several_objectives_give_a_front_that_survives_reopening(tmp_path):
    def fn(x):
        return cc.Outcome([x @ x, (x - 2) @ (x - 2)], {"right": 1 - x[0]}, aux=x[0])

    reopen = functools.partial(cc.Study, PLANE, key=0, objectives=2, checkpoint=tmp_path)
    for _ in range(3):
        study = run(reopen(), 100, fn, at_once=5)
    study.add([5.1, 2.0], cc.Outcome([50.0, -1.0], {"right": -4.1}, aux=5.1))
    with pytest.raises(ValueError, match="number of objectives"):
        study.add([0, 0], [1.0, 2.0, 3.0])
    front = reopen().result
    assert isinstance(front, cc.Front) and len(front.fitness) > 20
    assert front.params[-1].tolist() == [5.1, 2.0] and front.params[:, 0].min() >= 1
    np.testing.assert_array_equal(front.aux, front.params[:, 0])
    assert np.median(np.abs(np.diff(front.params))) < 0.3


def test_the_default_surrogate_is_left_once_it_no_longer_pays(monkeypatch, tmp_path):
    def has_model(study):
        return any(x.shape[-2:] == (96, 4) for x in jax.tree.leaves(study.result.state))

    monkeypatch.setattr(default_surrogate, "_MOST_EVALUATIONS", 60)
    options = {"surrogate": None, "population_size": 6, "checkpoint": tmp_path}
    study = run(new_study(**options), 50)
    assert has_model(study) and has_model(run(new_study(surrogate=True), 70))
    assert not has_model(run(study, 20))
    reopened = new_study(**options)
    assert_same(reopened.result.state, study.result.state)
    assert run(reopened, 400).result.fitness < 1e-6 * study.result.trials[50]["fitness"]
    assert new_study(**options).result.evaluations == 470
    assert python_search(surrogate=None, checkpoint=tmp_path, max_evaluations=480).fitness < 1e-6


@pytest.mark.parametrize("is_stored", [False, True])
def test_threads_share_a_study(is_stored, tmp_path):
    study = new_study(checkpoint=tmp_path if is_stored else None)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(run, [study] * 8, [80] * 8))
    result = study.result
    assert sorted(row["number"] for row in result.trials) == list(range(640))
    assert not study.pending and result.fitness < 0.01


TREE = cc.OneOf({"a": {"x": cc.Float(0, 1)}, "b": {"norm": cc.Categorical(["batch", None])}})


@pytest.mark.parametrize("through", ["arrow", "csv"])
def test_a_table_that_takes_its_columns_from_the_first_row_keeps_every_trial(through):
    calls = []

    def fn(p):
        calls.append(p)
        value = p.switch({"a": lambda q: q["x"], "b": lambda q: 2.0 + (q["norm"] is None)})
        return cc.Outcome(value, {"limit": -1.0}, {"n": 1}) if len(calls) > 1 else np.nan

    source = python_search(fn, TREE, max_evaluations=20)
    table = pyarrow.Table.from_pylist(source.trials)
    if through == "csv":
        writer = csv.DictWriter(file := io.StringIO(), source.trials[0])
        writer.writeheader()
        writer.writerows(source.trials)
        table = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert {row["params.x"] for row in source.trials} == {"a", "b"}
    direct, read = (new_study(TREE, known=x).result for x in (source, table))
    assert_same(read.state, direct.state)
    assert (read.fitness, read.constraints) == (source.fitness, source.constraints)
