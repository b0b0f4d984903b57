"""Fronts with a surrogate."""

import concurrent.futures
import math

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optuna
import pytest

import catcma_jax as cc
from catcma_jax._configuration import default_surrogate
from catcma_jax._pareto.archive import Archive
from catcma_jax._surrogate import front as front_surrogate
from catcma_jax._surrogate import hypervolume
from catcma_jax._surrogate.gaussian_process import Data, GaussianProcess, Inputs, Posterior, prior
from catcma_jax.optuna import CatCMASampler
from tests.pareto.test_pareto import BEST, SPACE, two, volume

PYTHON = {"key": 0, "jit": False, "constraints": 1}


def points_of(trials):
    return {(*row["params.x"], row["params.n"], row["params.c"]) for row in trials}


@pytest.mark.parametrize("objectives", [2, 3])
def test_the_expected_gain_of_a_sure_point_is_its_gain_in_hypervolume(objectives, monkeypatch):
    monkeypatch.setattr(hypervolume, "_TARGETS", 200_000)
    rng = np.random.default_rng(objectives)
    front = jnp.asarray(rng.dirichlet(np.ones(objectives), 6), jnp.float32)
    new = jnp.asarray(0.8 * rng.dirichlet(np.ones(objectives), 4), jnp.float32)
    ones = jnp.ones(objectives)
    archive = Archive(None, cc.Outcome(front), None, None, 0 * ones, ones)
    inputs = Inputs(front, jnp.zeros((6, 0), int))

    def process(values):
        data = Data.of(inputs, values, jnp.ones(6, bool))
        return GaussianProcess.of(jnp.asarray(prior(objectives)[0]), data)

    processes = jax.vmap(process)(front.T)
    targets = hypervolume.Targets.beyond(archive, processes, jnp.ones((2, 1), jnp.uint32))
    means = jax.vmap(GaussianProcess.warped)(processes, new.T)
    gains = np.exp(targets.log_expected_gain(Posterior(means, 0 * means, None)))
    exact = np.array([moocore.hypervolume(np.vstack([front, x]), ref=1.5) for x in new])
    exact -= moocore.hypervolume(np.asarray(front), ref=1.5)
    np.testing.assert_allclose(gains / gains.sum(), exact / exact.sum(), atol=0.02)
    sure = Posterior(means[:, :1], 0 * means[:, :1], None)
    assert np.exp(targets.left_by(sure).log_expected_gain(sure)[0]) < 0.01 * gains[0]


def test_constraints_that_share_a_model_are_met_just_where_all_are():
    values = np.random.default_rng(0).normal(-2, 1, (200, 30)) * np.logspace(-6, 6, 30)
    grouped = front_surrogate._grouped(jnp.asarray(values))
    is_feasible = (values <= 0).all(axis=1)
    assert grouped.shape == (200, 12) and 0.2 < is_feasible.mean() < 0.8
    np.testing.assert_array_equal((grouped <= 0).all(axis=1), is_feasible)


@pytest.mark.slow
def test_it_is_the_default_for_a_small_budget_and_resumes_exactly(tmp_path):
    def failing(p):
        return math.nan if p["n"] > 6 else two(p)

    whole = cc.pareto(failing, SPACE, max_evaluations=100, **PYTHON)
    assert volume(whole.fitness) > 0.95 * BEST and len(points_of(whole.trials)) == 100
    assert sum(row["params.n"] > 6 for row in whole.trials) < 15
    for budget in (43, 100):
        resumed = cc.pareto(failing, SPACE, max_evaluations=budget, checkpoint=tmp_path, **PYTHON)
    assert resumed.to_records() == whole.to_records()


@pytest.mark.slow
def test_workers_keep_most_of_its_gain():
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        front = cc.pareto(two, SPACE, max_evaluations=100, executor=pool, workers=4, **PYTHON)
    assert volume(front.fitness) > 0.9 * BEST and len(points_of(front.trials)) == 100


@pytest.mark.slow
def test_known_points_teach_it_and_all_of_them_are_offered_to_the_front():
    line = [{"x": np.full(2, t), "n": 3, "c": "b"} for t in np.linspace(0.25, 0.7, 200)]
    poor = [{"x": np.full(2, t), "n": 2, "c": "b"} for t in np.linspace(0.3, 0.5, 100)]
    known = [(p, two(p)) for p in line + poor]
    assert len(cc.Study(SPACE, key=0, objectives=2, known=known).result.fitness) == 200
    front = cc.pareto(two, SPACE, max_evaluations=20, known=known, **PYTHON)
    assert volume(front.fitness) > 0.97 * BEST > volume([x.fitness for _, x in known])


@pytest.mark.slow
def test_a_study_leaves_it_and_goes_on(monkeypatch):
    monkeypatch.setattr(default_surrogate, "_MOST_EVALUATIONS", 60)
    study = cc.Study(SPACE, key=0, objectives=2, constraints=1)
    volumes = []
    sizes = []
    for count in (56, 600):
        for _ in range(count):
            trial = study.ask()
            study.tell(trial, two(trial.params))
        volumes.append(volume(study.result.fitness))
        sizes.append(sum(x.size for x in jax.tree.leaves(study.result.state)))
    assert 0.85 * BEST < volumes[0] < volumes[1] and volumes[1] > 0.97 * BEST
    assert sizes[1] < sizes[0] - 2_000


@pytest.mark.slow
def test_the_optuna_sampler_has_it():
    def objective(trial):
        x = np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(3)])
        return (x**2).mean(), -((x - 1) ** 2).mean()

    study = optuna.create_study(sampler=CatCMASampler(0), directions=["minimize", "maximize"])
    study.optimize(objective, 70)
    values = np.array([trial.values for trial in study.best_trials]) * [1, -1]
    assert moocore.hypervolume(values, ref=1) > 0.78  # of 5/6


@pytest.mark.slow
@pytest.mark.optimised
def test_branches_and_a_region_under_vmap_whatever_the_scale():
    space = cc.OneOf({"poor": cc.Float(-5, 5), "good": cc.Float(-5, 5, shape=3)})

    def objectives(p, scale):
        def both(x):
            return jnp.stack([jnp.mean(x**2), jnp.mean((x - 1) ** 2)])

        return scale * p.switch({"poor": lambda x: 0.4 + both(x), "good": both})

    def is_legal(p):
        return p.switch({"poor": lambda x: x < 2, "good": lambda x: x[0] < 2})

    def search(key, scale):
        options = {"max_evaluations": 100, "surrogate": True, "record": True, "where": is_legal}
        return cc.pareto(objectives, space, key=key, args=(scale,), **options)

    scales = jnp.array([1, 1e-12, 1e12])
    fronts = jax.jit(jax.vmap(search))(jnp.arange(3), scales)
    for fitness, valid, scale in zip(fronts.fitness, fronts.valid, scales, strict=True):
        assert moocore.hypervolume(np.asarray(fitness[valid] / scale), ref=1) > 0.76  # of 5/6


@pytest.mark.slow
def test_ask_and_tell_repeat_no_point_of_a_small_space():
    space = cc.Permutation(4), cc.Categorical(2)
    opt = cc.ParetoCatCMA(space, objectives=2, surrogate=True, population_size=4)
    state = opt.init(0)
    seen = []
    for _ in range(14):  # more than the 48 points
        population = opt.ask(state)
        order, flag = population.params
        seen.append(np.column_stack([order, flag]))
        cost = order @ np.arange(4.0)
        state = opt.tell(state, population, jnp.stack([cost + flag, 14 - cost], axis=1))
    assert len(np.unique(np.concatenate(seen[1:10]), axis=0)) == 36
    assert len(opt.front(state).fitness) == 11
    assert opt.front(opt.forget(state)).fitness.shape == (0, 2)
