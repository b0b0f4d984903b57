"""Programs written against the second release, and what they stored. Never edit it to fit a change.

It uses every public name and argument that this release added, and nothing of the other tests.
"""

import concurrent.futures
import json
import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pandas as pd
import pytest

import catcma_jax as cc
from catcma_jax import plot
from catcma_jax.optuna import CatCMASampler

DATA = Path(__file__).parent / "data"
SPACE = {"x": cc.Float(-5, 5, shape=2), "n": cc.Int(1, 9), "kind": cc.Categorical(["a", "b", "c"])}


def loss(p, centre=1.0):
    return ((p["x"] - centre) ** 2).sum(axis=-1) + abs(p["n"] - 7) + 1.0 * (p["kind"] != "c")


def constrained(p, shift=0.0):
    limits = {"n": p["n"] - 5.0, "x": 1.5 - p["x"][0]}
    return cc.Outcome(fitness=loss(p) + shift, constraints=limits, aux={"twice": 2 * p["x"]})


def two(p):
    return cc.Outcome([loss(p), loss(p, -1.0)], [p["x"][0] - 0.5], aux=p["n"])


def test_branches_and_the_optimiser(tmp_path):
    space = cc.OneOf(branches={"line": {"slope": cc.Float(-5, 5)}, "none": {}})
    opt = cc.CatCMA(space, covariance="low-rank", noisy=True, constraints=1)
    earlier = [({"line": {"slope": 2.0}}, cc.Outcome(0.0, [-1.0])), ("none", 1.0)]
    state = opt.init(0, start={"line": {"slope": 1.0}}, spread=0.5, earlier=earlier)
    branch = opt.centre(state=state)
    assert isinstance(branch, cc.Branch) and branch == "line" and branch.name == "line"
    assert branch.params["slope"] == pytest.approx(1)
    branches = opt.ask(state).params
    fitness = branches.switch(functions={"line": lambda q: q["slope"] ** 2, "none": lambda _: 9.0})
    assert len(branches) == opt.population_size and fitness[0] == pytest.approx(1)
    assert branches[0] == "line"
    state = opt.tell(state, opt.ask(state), fitness, constraints=-jnp.ones((len(fitness), 1)))
    assert state.feasible and state.covariance.shape == (1,)
    cc.save(tmp_path, opt, state)
    assert cc.load(tmp_path, opt).best_fitness == state.best_fitness
    assert (cc.Status.TIME_SPENT, cc.Status.STOPPED) == (7, 8)


def test_a_compiled_search():
    def fn(p, key, centre):
        return loss(p, centre) + 1e-3 * jax.random.normal(key)

    def search(centre=2.0, **options):
        options |= {"args": (centre,), "with_key": True, "batched": True, "start": {"n": 7}}
        return cc.minimize(fn, SPACE, key=0, max_evaluations=900, record=False, **options)

    result = search(devices=jax.devices()[:1], max_seconds=1e6, callback=lambda result: False)
    np.testing.assert_allclose(result.params["x"], 2, atol=0.3)
    assert (result.trials, result.aux, result.constraints, result.feasible) == (None,) * 3 + (True,)
    stopped = search(devices=jax.devices()[:1], callback=lambda result: result.evaluations > 0)
    assert stopped.status == cc.Status.STOPPED
    assert search(devices=jax.devices()[:1], max_seconds=0).status == cc.Status.TIME_SPENT


def test_the_gradient_of_a_minimum():
    def least(a):
        return cc.minimize(lambda x: x**2 + 3 * a, cc.Float(), key=0, max_evaluations=60).fitness

    assert jax.grad(least)(1.0) == 3


def test_a_python_search(tmp_path):
    options = {"key": 0, "jit": False, "surrogate": False, "constraints": 2}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        result = cc.minimize(
            constrained, SPACE, max_evaluations=300, executor=pool, checkpoint=tmp_path, **options
        )
    assert result.feasible and result.constraints["n"] <= 0 and result.fitness < 3.5
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.params["x"])
    assert set(result.to_dict()) >= {"params", "feasible", "constraints", "aux"}
    frame = pd.DataFrame(result.trials)
    assert list(frame) == [
        *("generation", "fitness", "feasible", "constraints.n", "constraints.x"),
        *("params.kind", "params.n", "params.x", "aux.twice"),
    ]
    for earlier in (result, result.trials, frame):
        warm = cc.minimize(constrained, SPACE, max_evaluations=8, earlier=earlier, **options)
        assert warm.state.mean[0] > 0.3

    def interrupted(p):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        cc.minimize(interrupted, SPACE, max_evaluations=400, checkpoint=tmp_path, **options)
    assert caught.value.result.trials == result.trials


def test_the_state_of_a_search_without_restarts_can_be_stepped_by_hand():
    opt = cc.CatCMA(SPACE)
    result = cc.minimize(loss, SPACE, key=0, max_evaluations=80, restarts=None)

    def step(state, _):
        population = opt.ask(state := opt.restart(state))
        return opt.tell(state, population, loss(population.params)), None

    state = jax.lax.scan(step, result.state, length=200)[0]
    assert state.generation == result.state.generation + 200 and state.best_fitness < 1e-6


def test_several_objectives(tmp_path):
    options = {"key": 0, "max_evaluations": 200, "jit": False, "front_size": 8, "objectives": 2}
    front = cc.pareto(
        fn=two, space=SPACE, start={"n": 7}, checkpoint=tmp_path / "search", **options
    )
    assert isinstance(front, cc.Front) and front.status == cc.Status.BUDGET_SPENT
    count = int(front.valid.sum())
    assert front.fitness.shape == (count, 2) and front.params["x"].shape == (count, 2)
    assert front.constraints.max() <= 0 and front.aux.tolist() == front.params["n"].tolist()
    assert front.evaluations == front.state.evaluations == len(front.trials) == 200
    assert set(front.to_records()[0]) >= {"fitness.0", "fitness.1", "params.x", "aux"}
    assert plot.front(fronts={"a": front}, names=["near", "far"], ax=None).axes[0].lines

    settings = {"variant": "paper", "margin": "small", "covariance": "diagonal", "dtype": "float32"}
    sizes = {"objectives": 2, "constraints": 1, "front_size": 4, "population_size": 12}
    opt = pickle.loads(pickle.dumps(cc.ParetoCatCMA(space=SPACE, **sizes, **settings)))
    state = opt.init(0)
    population = opt.encode(state, opt.ask(state).params)
    fitness = jnp.stack([loss(population.params), -loss(population.params)], axis=1)
    state = opt.tell(state, population, fitness, -jnp.ones((opt.population_size, 1)))
    cc.save(tmp_path / "state", opt, state)
    state = cc.load(tmp_path / "state", opt)
    assert (state.generation, state.evaluations, state.rates.c_m) == (1, 12, 1)
    assert opt.front(state=state).fitness.shape == (4, 2)


def test_the_sampler():
    def objective(trial):
        trial.set_constraint("c", 1 - (x := trial.suggest_float("x", -5, 5)))
        return x**2

    study = optuna.create_study(sampler=CatCMASampler(0, noisy=True, surrogate=False))
    study.optimize(objective, n_trials=200)
    study = pickle.loads(pickle.dumps(study))
    assert 1 <= study.sampler.recommend(study=study)["x"] < 1.5


STORED = {
    "surrogate": {"max_evaluations": 45, "jit": False},  # it ends inside a generation
    "constraints": {"max_evaluations": 640, "runs": 2},
    "no-restarts": {"max_evaluations": 160, "restarts": None},
}
STATE = "generation", "mean", "sigma", "covariance", "probabilities"


def stored_search(name, path, shift=0.0, more=0):
    settings = STORED[name] | {"max_evaluations": STORED[name]["max_evaluations"] + more}
    return cc.minimize(constrained, SPACE, key=0, args=(shift,), checkpoint=path, **settings)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_search_opens_whole_and_carries_on(name, tmp_path):
    shutil.copytree(DATA / f"checkpoint-2-{name}", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    with jax.enable_x64(name == "surrogate"):
        opt = cc.CatCMA(SPACE, surrogate=name == "surrogate", constraints=2)
        assert (
            np.asarray(cc.load(tmp_path, opt).best_fitness).tolist()
            == expected["result"]["fitness"]
        )
    stored = stored_search(name, tmp_path, shift=100.0)  # one that began anew would be shifted
    assert stored.to_dict().items() >= expected["result"].items()
    assert stored.trials == expected["trials"]
    np.testing.assert_array_equal(stored.history.fitness, expected["history"])
    for field in STATE:
        np.testing.assert_allclose(getattr(stored.state, field), expected[field], 1e-5, 1e-7)
    later = stored_search(name, tmp_path, more=200)
    assert np.all(later.evaluations > stored.evaluations) and np.all(later.feasible)
    assert np.all(later.fitness <= stored.fitness) and np.all(later.fitness < 2.3)
