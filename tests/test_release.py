"""Programs written against release 0.1.0, and what they stored. Never edit this to fit a change.

It uses every public name and argument of that release, and nothing of the other tests.
"""

import json
import pickle
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
import pytest

import catcma_jax as cc
from catcma_jax import plot, problems, training
from catcma_jax.optuna import CatCMASampler

DATA = Path(__file__).parent / "data"
SPACE = {
    "x": cc.Float(-5, 5, shape=2),
    "rate": cc.Float(1e-4, 1, log=True),
    "n": cc.Int(1, 9),
    "kind": cc.Categorical(["a", "b", "c"]),
}


def loss(p):
    smooth = ((p["x"] - 1) ** 2).sum() + (p["rate"] ** 0.1 - 0.7) ** 2
    return smooth + abs(p["n"] - 7) + 1.0 * (p["kind"] != "c")


def test_variables_and_the_optimiser(tmp_path):
    space = {
        "a": cc.Float(low=0.1, high=10, shape=(2,), log=True, init=2, sigma=0.5),
        "b": cc.Float(init=lambda key, shape: jax.random.uniform(key, shape)),
        "c": cc.Int(low=2, high=64, shape=(), step=2, log=True, init=8, sigma=0.3),
        "d": cc.Ordinal(values=[4, 1, 2], shape=2),
        "e": cc.Categorical(
            choices={"abs": abs, "sin": jnp.sin}, shape=2, probabilities=[0.3, 0.7]
        ),
    }
    assert (space["a"].low, space["a"].high, space["a"].shape) == (0.1, 10, (2,))
    assert (space["c"].step, space["c"].log, space["c"].init, space["c"].sigma) == (2, True, 8, 0.3)
    np.testing.assert_allclose(space["e"].probabilities, [0.3, 0.7])
    settings = {"variant": "paper", "population_size": 8, "margin": 0.01, "covariance": "full"}
    opt = cc.CatCMA(space=space, **settings, surrogate=False, dtype="float32")
    assert opt == cc.CatCMA(space, **settings)
    assert opt.population_size == 8
    assert opt.coordinate_names == ("a[0]", "a[1]", "b", "c", "d[0]", "d[1]")
    assert opt.category_names == (("e[0]", ("abs", "sin")), ("e[1]", ("abs", "sin")))

    state = opt.init(key=jax.random.PRNGKey(0))
    state = state.replace(rates=state.rates.replace(c_m=0.5))
    population = opt.ask(state=state, key=jax.random.key(1))
    assert isinstance(state, cc.State) and isinstance(population, cc.Population)
    choice = population.params["e"][0][1]
    assert isinstance(choice, cc.Choice)
    assert choice.value is choice.choices[choice.index]
    assert choice == choice.name
    assert choice(-1.0) == choice.value(-1.0)

    own = opt.encode(state=state, params=jax.tree.map(lambda x: x[::-1], population).params)
    state = opt.tell(state=state, population=own, fitness=list(range(8)))
    assert (state.generation, state.evaluations, state.best_fitness) == (1, 8, 0)
    assert state.status == cc.Status.RUNNING
    assert opt.best(state=state)["b"] == population.params["b"][-1]
    shapes = [x.shape for x in (state.mean, state.sigma, state.covariance, state.probabilities)]
    assert shapes == [(6,), (), (6, 6), (2, 2)]
    rates = state.rates
    assert (rates.c_m, rates.eta, rates.margin.shape) == (0.5, None, (2,))
    for name in ("c_sigma", "d_sigma", "c_c", "c_1", "c_mu", "integer_margin"):
        assert getattr(rates, name) > 0
    assert opt.restart(state=state, when=True, nearby=False).sigma == 1

    cc.save(path=tmp_path, opt=opt, state=state)
    np.testing.assert_array_equal(cc.load(path=str(tmp_path), opt=opt).mean, state.mean)
    assert pickle.loads(pickle.dumps(cc.CatCMA(SPACE))) == cc.CatCMA(SPACE)
    assert {status.name: status.value for status in cc.Status}.items() >= {
        ("RUNNING", 0),
        ("CONVERGED", 1),
        ("STALLED", 2),
        ("DIVERGED", 3),
        ("NO_FINITE_VALUE", 4),
        ("TARGET_REACHED", 5),
        ("BUDGET_SPENT", 6),
    }


@pytest.mark.parametrize("jit", [True, False])
def test_minimize(jit, tmp_path):
    result = cc.minimize(
        fn=loss,
        space=SPACE,
        key=0,
        max_evaluations=5000,
        target=1e-3,
        runs=2,
        restarts="fresh",
        jit=jit,
        progress=False,
        checkpoint=tmp_path,
        shard_population=False,
        variant="default",
        margin="recommended",
    )
    assert isinstance(result, cc.Result)
    assert np.all(result.status == cc.Status.TARGET_REACHED)
    np.testing.assert_array_equal(result.state.best_fitness, result.fitness)
    np.testing.assert_array_equal(result.state.evaluations, result.evaluations)
    np.testing.assert_array_equal(result.history.fitness[:, -1], result.fitness)
    assert result.history.evaluations.shape == (2, 128)
    best = result.best()
    assert loss(best.params) == pytest.approx(float(result.fitness.min()), abs=1e-6)
    assert json.loads(json.dumps(best.to_dict()))["params"]["kind"] == "c"
    assert {"fitness", "evaluations", "status", "params.x"} <= set(result.to_records()[1])
    assert plot.convergence(results={"a": result}, optimum=0.0, ax=None).axes[0].lines
    with jax.enable_x64(not jit):
        stored = cc.load(tmp_path, cc.CatCMA(SPACE))
        np.testing.assert_array_equal(stored.best_fitness, result.fitness)


def test_minimize_in_a_trace():
    def search(key, target):
        settings = {"max_evaluations": 600, "restarts": None, "shard_population": True}
        return cc.minimize(*problems.sphere_com(2), key=key, target=target, **settings)

    targets = jnp.array([1e-1, 1e-3])
    assert np.all(jax.jit(jax.vmap(search))(jnp.arange(2), targets).fitness <= targets)


def test_problems_plots_and_the_command():
    for problem in (
        problems.sphere_com(reals=2, categoricals=3, choices=4),
        problems.rosenbrock_clo(reals=2, categoricals=3, choices=4),
        problems.mc_proximity(size=2, choices=4),
    ):
        assert isinstance(problem, problems.Problem)
        assert problem.fn({"x": jnp.ones(2), "c": jnp.ones(problem.space["c"].shape, int)}) > 0
    opt = cc.CatCMA(problem.space, variant="igo", margin="small", covariance="diagonal")
    first = opt.init(0)
    second = opt.tell(first, opt.ask(first), jax.vmap(problem.fn)(opt.ask(first).params))
    assert len(plot.diagnostics(opt=opt, states=[first, second]).axes) == 6
    flags = ["--size", "2", "--runs", "1", "--variant", "paper", "--help"]
    command = subprocess.run([sys.executable, "-m", "catcma_jax", *flags], capture_output=True)
    assert command.returncode == 0
    assert all(flag.encode() in command.stdout for flag in flags[::2])
    assert cc.__version__


def test_training():
    weights = {"w": jnp.ones(2), "scale": 1.0, "count": 3}
    rule = cc.Categorical([optax.sgd, optax.adam])
    opt = cc.CatCMA((training.parameter_space(params=weights, sigma=0.2), rule))
    drawn, choices = opt.ask(opt.init(0)).params
    assert drawn["scale"].std() > 0
    assert drawn["count"].tolist() == [3] * opt.population_size
    optimizer = training.chosen_optimizer(choice=choices[0], learning_rate=0.1)
    trained, losses = training.train(
        loss=lambda w, batch: (w - batch) ** 2,
        params=1.0,
        optimizer=optimizer,
        batches=jnp.zeros(3),
    )
    assert 0 < trained < 1
    assert losses[0] == 1 > losses[2]
    assert training.chosen_optimizer(optax.sgd, 0.5).update(1.0, optax.sgd(1).init(0.0))[0] == -0.5


def test_a_stored_study_carries_on(tmp_path):
    with sqlite3.connect(tmp_path / "s.db") as database:
        database.executescript((DATA / "study-1.sql").read_text())
    independent = optuna.samplers.RandomSampler(0)
    sampler = CatCMASampler(0, population_size=6, surrogate=False, independent_sampler=independent)
    study = optuna.load_study(study_name="s", storage=f"sqlite:///{tmp_path}/s.db", sampler=sampler)
    distributions = study.trials[0].distributions
    early, late = study.trials[:12], [study.ask(distributions) for _ in range(6)]
    assert late[0].number == 40
    errors = [np.median([abs(t.params["x"] - 1) for t in trials]) for trials in (early, late)]
    assert errors[1] < errors[0] / 2


STORED = {
    "runs": {"max_evaluations": 160, "runs": 2},
    "ipop": {"max_evaluations": 1800, "restarts": "ipop"},
    "diagonal": {"max_evaluations": 160, "covariance": "diagonal"},
    "surrogate": {"max_evaluations": 39, "jit": False},  # it ends inside a generation
}


@pytest.mark.parametrize("name", STORED)
def test_a_stored_search_opens_whole_and_carries_on(name, tmp_path):
    shutil.copytree(DATA / f"checkpoint-1-{name}", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    settings = STORED[name] | {"key": 0, "checkpoint": tmp_path}
    stored = cc.minimize(loss, SPACE, **settings)
    assert stored.to_dict().items() >= expected["result"].items()
    np.testing.assert_array_equal(stored.history.fitness, expected["history"])
    for field in ("generation", "mean", "sigma", "covariance", "probabilities"):
        np.testing.assert_allclose(getattr(stored.state, field), expected[field], 1e-5, 1e-7)
    settings["max_evaluations"] += 160
    later = cc.minimize(loss, SPACE, **settings)
    assert np.all(later.evaluations > stored.evaluations)
    assert np.all((later.fitness < stored.fitness) | (later.fitness == 0))
