"""A `Float` whose arguments are traced, so that each run of a `vmap` has its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax._search.stages import traced_bounds
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.space import Space

TOPS = jnp.array([0.5, 2.0, 1e3])


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"low": 0.5, "high": 3.0},
        {"low": np.array([1e-3, 1]), "high": 10.0, "log": True},
        {"low": 5.0, "init": 200.0},
        {"init": np.array([-1e3, 2.0]), "sigma": 0.1},
        {"high": -1.0, "sigma": 4.0},
        {"low": 0.0, "high": 360.0, "periodic": True},
    ],
    ids=str,
)
def test_traced_arguments_give_the_coordinates_that_known_ones_do(arguments):
    def space_of(arguments):
        return cc.Float(0, 1), cc.Float(**arguments), cc.Int(0, 5)

    def coordinates(traced):
        variables = space_of(arguments | traced)
        return traced_bounds(variables, Space(variables, np.dtype("f4")))(np.int32(0))

    known = Coordinates.of(Space(space_of(arguments), np.dtype("f4"))).without_lanes()
    numbers = {name: x for name, x in arguments.items() if not isinstance(x, bool)}
    for traced in [numbers, *({name: x} for name, x in numbers.items())]:
        got = jax.jit(coordinates)(traced)
        close = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)  # noqa: E731
        jax.tree.map(close, got, (known.reals, known.widest))


def test_each_run_has_its_own_bounds_and_a_result_holds_no_tracer():
    def search(low, top):
        space = {"x": cc.Float(low, top, shape=2), "n": cc.Int(0, 3)}
        options = {"key": 0, "runs": 2, "max_evaluations": 900, "start": {"x": [0.7, 0.7]}}
        return cc.minimize(lambda p: bowl(p["x"]) + p["n"], space, **options)

    with jax.checking_leaks():
        result = jax.vmap(search)(jnp.array([0, 0, 0, 3, 3]), jnp.array([*TOPS, 3, 2]))
    expected = np.array([0.5, 1, 1, 3, np.nan])[:, None, None] * np.ones((2, 2))
    np.testing.assert_allclose(result.params["x"], expected, atol=1e-3)
    assert (result.params["x"][0] <= 0.5).all()
    assert result.to_records()[0]["params.x"] == result.params["x"][0, 0].tolist()
    assert (result.status[4] == cc.Status.NO_FINITE_VALUE).all()


def test_bounds_that_are_made_inside_jit_keep_their_precision_near_zero():
    @jax.jit
    def search(key):
        space = cc.Float(-jnp.ones(2), jnp.ones(2))
        return cc.minimize(lambda x: jnp.sum(x**2), space, key=key, max_evaluations=900).fitness

    assert search(0) < 1e-18


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"surrogate": True}, {"gradient": True}, {"objectives": 2}], ids=min
)
def test_each_capability_keeps_to_each_runs_bounds(options):
    is_front = "objectives" in options

    def search(top):
        def objective(x):
            value = jnp.where(jnp.all((x >= -top) & (x <= top)), bowl(x), -1)
            return (value, bowl(-x)) if is_front else value

        find = cc.pareto if is_front else cc.minimize
        budget = 1_000 if is_front else 150
        return find(
            objective, cc.Float(-top, top, shape=2), key=0, max_evaluations=budget, **options
        )

    fitness = jax.vmap(search)(TOPS.clip(max=5)).fitness
    np.testing.assert_allclose(fitness[:, 0, 0] if is_front else fitness, [0.5, 0, 0], atol=0.02)


def test_a_derivative_by_a_bound_is_refused_and_one_by_the_objectives_data_is_not():
    def least(top, shift):
        space = cc.Float(0, top, shape=2)
        return cc.minimize(lambda x: bowl(x) + shift, space, key=0, max_evaluations=60).fitness

    with pytest.raises(Exception, match="bound or where"):
        jax.make_jaxpr(jax.grad(least))(0.5, 1.0)
    assert jax.jit(jax.grad(least, 1))(0.5, 1.0) == 1


def test_what_must_be_static_says_so():
    with pytest.raises(TypeError, match="An optimiser is static"):
        jax.jit(lambda top: cc.CatCMA(cc.Float(0, top)).population_size)(1.0)
    with pytest.raises(TypeError, match="only a Float takes traced ones"):
        jax.jit(lambda top: cc.Int(0, top).shape)(1)
