"""Reals whose upper bound is their lower one again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.space import Space
from tests.helpers import python_search

ANGLES = cc.Float(0, 360, shape=8, periodic=True)
BEST = np.array([2, 357, 359.5, 0, 8, 100, 190, 270.0])
PAIR = {"a": cc.Float(0, 360, shape=2, periodic=True), "x": cc.Float(0, 1)}


def misfit(degrees, best=BEST):
    return jnp.sum(jnp.sin(jnp.radians(degrees - best) / 2) ** 2)


def off_the_seam(p):
    """Its optimum is on the seam in both angles, and on a bound in x."""
    offsets = (p["a"] + 180) % 360 - 180
    return (offsets[0] + offsets[1]) ** 2 + 0.1 * (offsets[0] - offsets[1]) ** 2 + p["x"]


def test_angles_near_the_seam_are_found():
    result = cc.minimize(misfit, ANGLES, key=0, max_evaluations=1_500, runs=20)
    assert (result.fitness < 1e-6).sum() >= 19
    assert ((result.params >= 0) & (result.params < 360)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("log", [False, True])
def test_values_stay_in_one_period_and_come_back_to_their_coordinates(dtype, log, x64):
    rng = np.random.default_rng(0)
    low = rng.uniform(0.1, 3, 5)
    high = low * rng.uniform(1.5, 30, 5)
    space = Space((cc.Float(low, high, log=log, periodic=True), cc.Float(0, 1)), np.dtype(dtype))
    reals = Coordinates.of(space).without_lanes().reals
    x = rng.normal(0, 10, (500, 6)).astype(dtype)
    x[:3] = reals.seam + reals.turn * np.array([[0], [1], [-1e-9]])
    values = reals.values(x)
    assert ((values[:, :5] >= low) & (values[:, :5] < high)).all()
    np.testing.assert_allclose(reals.coordinates(values, x)[:, :5], x[:, :5], atol=1e-4)
    turned = x + np.where(reals.turn > 0, 3 * reals.turn, 0).astype(dtype)
    np.testing.assert_allclose(reals.values(turned)[3:], values[3:], rtol=1e-4)


def test_a_value_may_be_given_in_any_period():
    opt = cc.CatCMA(PAIR)
    start = {"a": np.array([360.0, -10]), "x": 0.5}
    for init in (opt.init, jax.jit(opt.init)):
        np.testing.assert_allclose(opt.ask(init(0, start)).params["a"][0], [0, 350], atol=1e-3)
    earlier = [({"a": [x, -x], "x": 0.5}, 0.0) for x in (-8, 8)] * 10
    assert off_the_seam(opt.centre(opt.init(0, earlier=earlier))) < 1
    study = cc.Study(PAIR, key=0, surrogate=False)
    study.tell(study.ask(), 1.0, params={"a": [361, 20]})
    assert study.result.params["a"].tolist() == [1, 20]


@pytest.mark.parametrize("bounds", [(0, np.inf), (1, 1)])
def test_it_needs_a_period(bounds):
    with pytest.raises(ValueError, match="finite bounds with low < high"):
        cc.Float(*bounds, periodic=True)


@pytest.mark.slow
def test_a_checkpoint_tells_it_from_a_bounded_real(tmp_path):
    python_search(off_the_seam, PAIR, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="periodic=True"):
        python_search(off_the_seam, PAIR | {"a": cc.Float(0, 360, shape=2)}, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "budget"), [({"surrogate": True}, 150), ({"gradient": True}, 150)], ids=str
)
@pytest.mark.slow
def test_the_seam_does_not_slow_a_model_or_a_descent(options, budget):
    result = cc.minimize(off_the_seam, PAIR, key=0, max_evaluations=budget, runs=8, **options)
    assert np.median(result.fitness) < 1e-3


@pytest.mark.slow
def test_a_constraint_may_bind_on_the_seam():
    def fn(p):
        offsets = (p["a"] + 180) % 360 - 180
        return cc.Outcome(((offsets + 10) ** 2).sum() + p["x"], -offsets)

    result = cc.minimize(fn, PAIR, key=0, max_evaluations=1_000, runs=8)
    assert result.feasible.all() and np.median(result.fitness) < 200.01


@pytest.mark.slow
def test_a_front_may_cross_the_seam():
    def fn(p):
        return jnp.array([misfit(p["a"], best) + p["x"] for best in (-20, 20)])

    front = cc.pareto(fn, PAIR, key=0, max_evaluations=1_500)
    offsets = (front.params["a"] + 180) % 360 - 180
    assert offsets.min() < -18 and offsets.max() > 18 and np.abs(offsets).max() < 25
    assert np.median(np.abs(np.diff(offsets))) < 2
