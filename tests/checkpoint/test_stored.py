"""Checkpoints that hold what a plain search lacks. The samples are never rewritten."""

import concurrent.futures
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax._checkpoint import migrations
from catcma_jax._distributions.factor import FactorWithInverse
from tests.helpers import ROOT

TREE = cc.OneOf({"few": cc.Float(-5, 5, shape=2), "many": cc.Float(-5, 5, shape=6)})
PLAIN = {"x": cc.Float(-5, 5, shape=2), "c": cc.Categorical(3)}


def noisy_branches(shift=0.0, **options):
    def fn(p, key):
        x = p.switch({"few": lambda x: x + 3, "many": lambda x: x[:2]})
        return cc.Outcome(x @ x + 0.1 * jax.random.normal(key) + shift, 1 - x[:1])

    return cc.minimize(fn, TREE, key=0, with_key=True, covariance="low-rank", **options)


def front(shift=0.0, **options):
    def fn(p):
        values = [p["x"] @ p["x"], np.sum((p["x"] - 2) ** 2) + p["c"]]
        return cc.Outcome(np.add(values, shift), [1 - p["x"][0]])

    return cc.pareto(fn, PLAIN, key=0, jit=False, front_size=8, **options)


def noisy_costly_front(shift=0.0, **options):
    def fn(p, key):
        values = jnp.stack([p["x"] @ p["x"], jnp.sum((p["x"] - 2) ** 2) + p["c"]])
        return cc.Outcome(values + 0.1 * jax.random.normal(key, (2,)) + shift, 1 - p["x"][:1])

    return cc.pareto(fn, PLAIN, key=0, with_key=True, front_size=8, **options)


def local_search(shift=0.0, **options):
    def fn(p):
        return cc.Outcome(p["x"] @ p["x"] + p["c"] + shift, 1 - p["x"][:1])

    return cc.minimize(fn, PLAIN, key=0, **options)


def discrete_search(shift=0.0, **options):
    def fn(x):
        return cc.Outcome(x @ np.arange(12.0) / 10 + shift, [3.0 - x.sum(), x.sum() - 3.0])

    return cc.minimize(fn, cc.Categorical(2, shape=12), key=3, **options)


def workers(shift=0.0, **options):
    def fn(p):
        if p["x"][1] < -4:
            raise KeyError("mine")
        return cc.Outcome(p["x"] @ p["x"] + p["c"] + shift, 1 - p["x"][:1])

    options |= {"jit": False, "surrogate": False, "workers": 4, "catch": KeyError}
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        return cc.minimize(fn, PLAIN, key=0, executor=pool, **options)


GUESSED = cc.Float(0, init=[1e3, 0.02])


def fit(x, shift=0.0):
    return cc.Outcome(1 + (x[0] / 1_003 - 1) ** 2 + (x[1] - 0.5) ** 2 + shift, 0.5 - x[1:])


def guessed_units(shift=0.0, **options):
    return cc.minimize(lambda x: fit(x, shift), GUESSED, key=0, **options)


def gradients(shift=0.0, **options):
    def fn(p):
        return cc.Outcome(jnp.sum(p["x"] ** 8) + p["c"] + shift, 1 - p["x"][:1])

    return cc.minimize(fn, PLAIN, key=0, gradient=True, **options)


def local_workers(shift=0.0, **options):
    """In real processes, with a time limit, and with its `init` far from 1 too."""
    options |= {"jit": False, "surrogate": False, "workers": 2, "timeout": 600}
    return cc.minimize(lambda x: fit(x, shift), GUESSED, key=0, **options)


@pytest.mark.parametrize(
    ("version", "search"),
    [
        (2, noisy_branches),
        (2, front),
        (3, local_search),
        (3, front),
        (3, workers),
        (3, discrete_search),
        (3, guessed_units),
        pytest.param(3, local_workers, marks=pytest.mark.slow),
        (4, guessed_units),
        (4, workers),
        pytest.param(4, gradients, marks=pytest.mark.slow),
        pytest.param(4, noisy_costly_front, marks=pytest.mark.slow),
    ],
)
def test_it_opens_whole_and_goes_on(version, search, tmp_path):
    sample = ROOT / "tests/data" / f"checkpoint-{version}-{search.__name__}"
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    expected = json.loads((sample / "expected.json").read_text())
    # A search that began anew would have shifted values. Since format 4, a compiled one sees that.
    shift = 0.0 if version >= 4 and search is not workers else 100.0
    stored = search(shift, checkpoint=tmp_path, max_evaluations=expected["evaluations"])
    assert stored.state.generation == expected["generation"]
    assert stored.fitness.tolist() == expected["fitness"]
    assert stored.constraints.tolist() == expected["constraints"]
    if "mean" in expected:
        assert stored.state.mean.tolist() == expected["mean"]
    longer = search(checkpoint=tmp_path, max_evaluations=1_000)
    assert longer.state.generation > 5 * expected["generation"]
    assert longer.constraints.max() <= 0
    luck = 0.2 if search is noisy_costly_front else 0  # its ends are means of one or two values
    assert longer.fitness.min() < min(1.5, stored.fitness.min() + luck)


def test_a_state_keeps_the_coordinates_that_it_was_stored_in(tmp_path):
    opt = cc.CatCMA(GUESSED, constraints=1)
    state = cc.load(ROOT / "tests/data/checkpoint-3-guessed_units", opt)
    assert state.mean[0] == pytest.approx(1_000, rel=0.1) and opt.init(0).mean[0] == 4
    for _ in range(3):
        population = opt.ask(state := opt.restart(state))
        np.testing.assert_allclose(population.params[:, 0], 1_000, rtol=0.1)
        outcomes = jax.vmap(fit)(population.params)
        state = opt.tell(state, population, outcomes.fitness, outcomes.constraints)
        cc.save(tmp_path, opt, state)
        state = cc.load(tmp_path, opt)
    assert opt.best(state)[0] == pytest.approx(1_000, rel=0.1)
    cc.save(tmp_path, opt, opt.init(0))
    assert opt.centre(cc.load(tmp_path, opt))[0] == 1_000


@pytest.mark.parametrize("members", [False, True])
def test_an_eigenbasis_becomes_a_factor_of_the_same_matrix_with_the_same_paths(members):
    rng, prefix = np.random.default_rng(0), "members-" * members + "distribution-gaussian-"
    axes, radii = np.linalg.qr(rng.normal(size=(4, 4)))[0], np.logspace(0, -5, 4)
    matrix, paths = (np.eye(4) + 0.01) * radii * radii[:, None], rng.normal(size=(2, 4)) * radii
    old = {"covariance-matrix": matrix, "covariance-axes": axes, "paths": paths}
    # The second of each pair is a placeholder. Member runs have the last axis, others the first.
    axis = -1 if members else 0
    arrays = {prefix + name: np.stack([x, 0 * x], axis) for name, x in old.items()}
    arrays = migrations.upgraded(arrays, 2, FactorWithInverse)
    assert all(np.isfinite(x).all() for x in arrays.values())
    new = {name.removeprefix(prefix): x.take(0, axis) for name, x in arrays.items()}

    factor = new["covariance-factor"] * np.sqrt(new["covariance-matrix"])
    relative = axes @ factor.T @ factor @ axes.T / radii / radii[:, None]
    np.testing.assert_allclose(relative, np.eye(4) + 0.01, atol=1e-5)
    inverse = new["covariance-inverse"]
    np.testing.assert_allclose(new["covariance-factor"] @ inverse, np.eye(4), atol=1e-9)
    np.testing.assert_allclose(new["p_sigma"], paths[0] @ axes)
    np.testing.assert_allclose(new["p_c"] @ factor, paths[1] @ axes)
