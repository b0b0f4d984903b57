import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax._space.kinds.levels import Levels
from catcma_jax._space.kinds.reals import Reals
from tests.helpers import assert_same

pytestmark = [pytest.mark.optimised, pytest.mark.gpu]

FLOAT32 = np.dtype("float32")
FLOATS = [
    cc.Float(0.1, 0.3),
    cc.Float(low=0),
    cc.Float(high=-7),
    cc.Float(1e-5, 1e-1, log=True),
    cc.Float(-1e30, 1e30),
    cc.Float(),
]


def test_reals_never_leave_their_bounds_and_invert():
    reals, rng = Reals.of(FLOATS, FLOAT32, True), np.random.default_rng(0)
    x = rng.normal(size=(4000, 6, 1)) * 10.0 ** rng.integers(-2, 25, (4000, 1, 1))
    values = np.asarray(reals.values(jnp.asarray(x, FLOAT32)), float)[..., 0]
    assert np.isfinite(values).all()
    assert np.all((values >= [v.low for v in FLOATS]) & (values <= [v.high for v in FLOATS]))

    x = jnp.asarray(8 * rng.normal(size=(1000, 6, 1)), FLOAT32)
    np.testing.assert_allclose(reals.coordinates(reals.values(x), x), x, atol=3e-3)


@pytest.mark.parametrize(
    "variable",
    [
        cc.Int(0, 1),
        cc.Int(-(10**6), 10**6),
        cc.Int(1, 2 * 10**6, log=True),
        cc.Int(1, 1000, step=7, log=True),
        cc.Int(10**9, 10**9 + 50, step=5),
    ],
    ids=repr,
)
def test_every_integer_has_its_own_cell(variable):
    levels = Levels.of([variable], FLOAT32)
    positions = jnp.arange(int(variable._last) + 1)[:, None, None]
    cell = levels.cell(positions)
    np.testing.assert_array_equal(levels.positions(cell.centre), positions)
    assert np.all((cell.lower < cell.centre) & (cell.centre < cell.upper))


def test_the_start_is_in_the_users_units():
    space = [
        cc.Float(init=3, sigma=1),
        cc.Float(init=200, sigma=10),
        cc.Float(1e-9, 1e3, log=True, init=1e-3, sigma=0.5),
        cc.Int(0, 1000, step=2, init=300, sigma=20),
        cc.Int(0, 1000, init=lambda key, shape: 800, sigma=5),
        cc.Categorical({"a": "x", "b": "y"}, probabilities={"b": 0.9, "a": 0.1}),
    ]
    opt = cc.CatCMA(space, population_size=4000)
    state = opt.init(0)
    *drawn, choice = opt.ask(state).params
    drawn[2] = np.log10(drawn[2])
    np.testing.assert_allclose(np.mean(drawn, axis=1), [3, 200, -3, 300, 800], rtol=0.02)
    np.testing.assert_allclose(np.std(drawn, axis=1), [1, 10, 0.5, 20, 5], rtol=0.06)
    assert np.mean(choice == "b") == pytest.approx(0.9, abs=0.02)
    assert state.mean[0] == 3


@pytest.fixture(scope="module")
def opt():
    space = {
        "x": cc.Float([0, 2, 0], [0.3, 2, 1]),
        "n": cc.Int(-4, 8, step=4),
        "size": cc.Ordinal([0.1, 0.5, 7]),
        "id": cc.Categorical([30, 10, 20]),
        "flag": cc.Categorical([True, False]),
        "name": cc.Categorical(["a", None]),
        "fixed": [cc.Categorical(["only"]), cc.Int(3, 3), cc.Float(2, 2)],
    }
    return cc.CatCMA(space, population_size=2)


POINTS = {
    "x": [[0.3, 2, 0], [0, 2, 1]],
    "n": [8, -4.0],
    "size": [0.1, 7],
    "id": (10, 30),
    "flag": [False, True],
    "name": [None, "a"],
    "fixed": [["only"] * 2, [3, 3], [2, 2]],
}


def test_encode_takes_plain_values_and_its_own(opt):
    state = opt.init(0)
    params = opt.encode(state, POINTS).params
    for name in ("x", "n", "size", "id", "flag"):
        np.testing.assert_allclose(params[name], POINTS[name], rtol=2e-7)
    assert params["name"].value == [None, "a"]
    asked = opt.ask(state).params
    assert_same(opt.encode(state, asked).params, asked)
    assert_same(jax.jit(opt.encode)(state, asked).params, asked)
    assert state.mean.shape == (4,)
    assert opt.coordinate_names == ("x[0]", "x[2]", "n", "size")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", [[0.4, 2, 0]] * 2),
        ("n", [1, 0]),
        ("n", [0, 0, 0]),
        ("id", [0, 1]),
        ("name", ["b", "a"]),
    ],
)
def test_encode_refuses_illegal_values(opt, name, values):
    with pytest.raises(ValueError, match=rf"space\['{name}'\]"):
        opt.encode(opt.init(0), POINTS | {name: values})
