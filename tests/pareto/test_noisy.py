"""Fronts under noise."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optuna
import pytest

import catcma_jax as cc
from catcma_jax.optuna import CatCMASampler

SPACE = {"x": cc.Float(-2, 2, shape=2), "n": cc.Int(0, 9)}
DEVIATION = 0.1


def true_values(p):
    return jnp.stack([jnp.mean((p["x"] - centre) ** 2, axis=-1) for centre in (0, 1)], axis=-1) + (
        abs(p["n"] - 3)[..., None] / 10
    )


def noisy(p, key, deviation, shared):
    own_key = jax.random.fold_in(key, jax.lax.bitcast_convert_type(p["x"].sum(), jnp.uint32))
    common, own = (jax.random.normal(each, (2,)) for each in (key, own_key))
    values = true_values(p) + deviation * (shared**0.5 * common + (1 - shared) ** 0.5 * own)
    fails = jax.random.uniform(own_key) < 0.05
    return cc.Outcome(jnp.where(fails, jnp.nan, values), [0.1 - p["x"][0]], aux=p["x"])


def search(deviation, shared, **options):
    options = {"key": 0, "max_evaluations": 3_000, "runs": 8, "with_key": True} | options
    return cc.pareto(noisy, SPACE, args=(np.float32(deviation), np.float32(shared)), **options)


def mean_error_and_volume(fronts):
    truth, valid = np.asarray(true_values(fronts.params)), np.asarray(fronts.valid)
    errors = [(x - y)[z].mean() for x, y, z in zip(fronts.fitness, truth, valid, strict=True)]
    volumes = [moocore.hypervolume(y[z], ref=1.2) for y, z in zip(truth, valid, strict=True)]
    return np.mean(errors) / DEVIATION, np.mean(volumes)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("shared", [0, 0.8, 1])
def test_the_values_are_unbiased_and_the_points_are_better_than_the_lucky_ones(shared):
    fronts = search(DEVIATION, shared)
    error, volume = mean_error_and_volume(fronts)
    lucky_error, lucky_volume = mean_error_and_volume(search(DEVIATION, shared, noisy=False))
    assert abs(error) < 0.15 and lucky_error < -1 and volume > lucky_volume
    valid = np.asarray(fronts.valid)
    np.testing.assert_allclose(fronts.aux[valid], fronts.params["x"][valid], atol=1e-5)
    assert (fronts.constraints[valid] <= 0).all()
    assert (fronts.fitness[:, :-1, 0] <= fronts.fitness[:, 1:, 0]).all()
    for points, used in zip(np.asarray(fronts.params["x"]), valid, strict=True):
        assert len(np.unique(points[used], axis=0)) > 0.9 * used.sum()


@pytest.mark.slow
@pytest.mark.optimised
def test_without_noise_the_values_are_exact_and_undominated():
    fronts = search(0, 0)
    valid = np.asarray(fronts.valid)
    np.testing.assert_allclose(fronts.fitness[valid], true_values(fronts.params)[valid], atol=1e-5)
    assert valid.sum(axis=1).min() > 100
    assert moocore.is_nondominated(np.asarray(fronts.fitness[0][valid[0]])).all()


@pytest.mark.slow
def test_a_small_front_in_a_loop_that_reorders_its_rows():
    opt = cc.ParetoCatCMA(SPACE, objectives=2, noisy=True, front_size=4)

    def step(state, key):
        order = jax.random.permutation(key, opt.population_size)
        population = jax.tree.map(lambda x: x[order], opt.ask(state))
        noise = DEVIATION * jax.random.normal(key, (opt.population_size, 2))
        return opt.tell(state, population, true_values(population.params) + noise), None

    first = step(opt.init(0), jax.random.key(1))[0]
    assert len(opt.front(first).fitness) > 0  # before any point has been evaluated twice
    front = opt.front(jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 150))[0])
    assert len(front.fitness) == 4
    assert np.abs(front.fitness - true_values(front.params)).mean() < 0.7 * DEVIATION


@pytest.mark.slow
def test_only_a_clear_gain_joins_the_front_before_it_is_repeated():
    opt = cc.ParetoCatCMA(SPACE, objectives=2, noisy=True, front_size=4)
    rng = np.random.default_rng(0)

    def tell(state, first_row=None):
        population = opt.ask(state)
        values = np.array(true_values(population.params))
        values += DEVIATION * rng.normal(size=values.shape)
        if first_row is not None:
            values[0] = first_row
        return opt.tell(state, population, values), population.params["x"][0]

    def joins(state, values):
        state, x = tell(state, values)
        return (opt.front(state).params["x"] == x).all(axis=1).any()

    state = opt.init(0)
    for _ in range(40):
        state, _ = tell(state)
    assert joins(state, [-1, -1])
    assert not joins(state, opt.front(state).fitness[1] - DEVIATION / 10)


def in_python(p, key):
    seed = [*np.asarray(jax.random.key_data(key)).tolist(), int(1e6 * abs(p["x"][0]))]
    values = [np.mean((p["x"] - centre) ** 2) + abs(p["n"] - 3) / 10 for centre in (0, 1)]
    return cc.Outcome(values + DEVIATION * np.random.default_rng(seed).normal(size=2), aux=p["n"])


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [False, True])
def test_python_resumes_to_the_same_front_of_points_that_were_repeated(surrogate, tmp_path):
    options = {"key": 0, "jit": False, "with_key": True, "surrogate": surrogate}
    whole = cc.pareto(in_python, SPACE, max_evaluations=200, **options)
    for budget in (77, 200):
        front = cc.pareto(in_python, SPACE, max_evaluations=budget, checkpoint=tmp_path, **options)
    assert front.to_records() == whole.to_records()
    np.testing.assert_array_equal(front.aux, front.params["n"])
    evaluated = [(row["params.x"], row["params.n"]) for row in front.trials]
    counts = [evaluated.count((x["params.x"], x["params.n"])) for x in front.to_records()]
    assert np.mean(np.greater(counts, 1)) > 0.7
    assert moocore.hypervolume(np.asarray(true_values(front.params)), ref=1.2) > 0.95


def test_a_stored_front_of_single_values_resumes_as_one(tmp_path):
    options = {"key": 0, "jit": False, "with_key": True, "checkpoint": tmp_path}
    cc.pareto(in_python, SPACE, max_evaluations=50, noisy=False, surrogate=False, **options)
    front = cc.pareto(in_python, SPACE, max_evaluations=100, **options)
    values = {(row["fitness.0"], row["fitness.1"]) for row in front.trials}
    assert len(values) == 100 and set(map(tuple, front.fitness.tolist())) <= values


@pytest.mark.slow
def test_the_optuna_sampler_evaluates_its_front_again():
    rng = np.random.default_rng(0)

    def objective(trial):
        x = trial.suggest_float("x", -2, 2)
        return x**2 + 0.1 * rng.normal(), (x - 1) ** 2 + 0.1 * rng.normal()

    sampler = CatCMASampler(0, noisy=True, surrogate=False)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * 2)
    study.optimize(objective, 200)
    points, counts = np.unique([x.params["x"] for x in study.trials], return_counts=True)
    assert counts.max() > 2 and abs(np.median(points[counts > 1]) - 0.5) < 0.4
