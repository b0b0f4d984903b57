"""Whatever `jax.jit(jax.vmap(fn))` accepts is an objective, and no search runs another's code."""

import dataclasses
import functools
import gc
import weakref
from typing import NamedTuple

import diffrax
import equinox
import flax.linen
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax.experimental import io_callback

import catcma_jax as cc
from tests.helpers import compilations

pytestmark = pytest.mark.versions

SPACE = cc.Float(0.5, 2, shape=3)
SCALAR = jax.ShapeDtypeStruct((), jnp.float32)


def search(fn, **options):
    return cc.minimize(fn, SPACE, **{"key": 0, "max_evaluations": 70, "surrogate": False} | options)


def ode(solver, data, **options):
    def fn(x):
        term = diffrax.ODETerm(lambda t, y, rates: -rates * y * data)
        steps = diffrax.PIDController(rtol=1e-4, atol=1e-5)
        solution = diffrax.diffeqsolve(
            term, solver, 0, 1, 0.1, jnp.ones(3), x, stepsize_controller=steps, **options
        )
        return jnp.sum((solution.ys[-1] - 0.4) ** 2) + solution.ts[-1]

    return fn


def ode_with_an_event(data):
    root_finder = optimistix.Newton(1e-4, 1e-4)
    event = diffrax.Event(lambda t, y, args, **_: y[0] - 0.7, root_finder)
    return ode(diffrax.Tsit5(), data, event=event)


def newton(data):
    def fn(x):
        solver = optimistix.Newton(1e-5, 1e-5)
        root = optimistix.root_find(lambda y, a: y**3 - a * data, solver, jnp.ones(3), x).value
        return jnp.sum((root - 1.1) ** 2)

    return fn


def linear_solve(data):
    def fn(x):
        matrix = lineax.MatrixLinearOperator(jnp.diag(x) + 0.1)
        return jnp.sum((lineax.linear_solve(matrix, data).value - 1) ** 2)

    return fn


def equinox_model(data):
    model = equinox.nn.MLP(3, "scalar", 4, 1, key=jax.random.key(0))
    checked = equinox.filter_jit(lambda model, x: model(equinox.error_if(x, x[0] < 0, "negative")))
    return lambda x: checked(model, x * data)


def linen_model(data):
    model = flax.linen.Dense(2)
    weights = model.init(jax.random.key(0), data)
    return lambda x: jnp.sum(flax.linen.gelu(model.apply(weights, x * data)) ** 2)


def nnx_model(data):
    # NNX imports private names of JAX, so a new JAX can break it until Flax's next release.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    model.kernel[...] *= data[0]
    return lambda x: jnp.sum(model(x) ** 2)


def custom_vjp(data):
    @jax.custom_vjp
    def steep(x):
        return jnp.sum(x**2)

    steep.defvjp(lambda x: (steep(x), x), lambda x, g: (g * x * data,))
    return lambda x: steep(x) + jnp.sum(jax.grad(steep)(x))


def custom_vmap(data):
    @jax.custom_batching.custom_vmap
    def total(x):
        return jnp.sum(x * np.asarray(data))

    total.def_vmap(lambda size, has_axis, x: (x @ np.asarray(data), True))
    return total


def checkpoint(data):
    policy = jax.checkpoint_policies.dots_saveable
    return jax.checkpoint(jax.jit(lambda x: jnp.sin(x) @ data), policy=policy)


def while_loop(data):
    grow = jax.jit(lambda y: y * 1.5 + data)
    return lambda x: jax.lax.while_loop(lambda y: y[0] < 9, grow, x).sum()


def by_platform(data):
    double = jax.jit(lambda x: 2 * x @ data)
    return lambda x: jax.lax.platform_dependent(x, cpu=double, default=jnp.sum)


def interpolation(data):
    return lambda x: jnp.interp(x, jnp.arange(3.0), data * jnp.array([3, 1, 2])).sum()


def callback(data, call=jax.pure_callback, **options):
    weights = np.asarray(data)
    return lambda x: call(lambda x: np.asarray(x) @ weights, SCALAR, x, **options)


def exported(data):
    return jax.export.export(jax.jit(lambda x: jnp.cos(x) @ data))(data).call


OBJECTIVES = {
    "diffrax, explicit": functools.partial(ode, diffrax.Tsit5()),
    "diffrax, implicit": functools.partial(ode, diffrax.Kvaerno3()),
    "diffrax, event": ode_with_an_event,
    "optimistix": newton,
    "lineax": linear_solve,
    "equinox": equinox_model,
    "flax.linen": linen_model,
    "flax.nnx": nnx_model,
    "custom_vjp": custom_vjp,
    "custom_vmap": custom_vmap,
    "checkpoint": checkpoint,
    "while_loop": while_loop,
    "platform_dependent": by_platform,
    "interp": interpolation,
    "pure_callback": functools.partial(callback, vmap_method="sequential"),
    "pure_callback, with no rule for vmap": callback,
    "io_callback": functools.partial(callback, call=io_callback),
    "jax.export": exported,
}
COMMONEST = "equinox", "lineax", "custom_vjp", "while_loop", "pure_callback"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in COMMONEST else pytest.mark.slow) for x in OBJECTIVES]
)
def test_the_fitness_is_that_of_the_params_even_after_the_data_change(name):
    values = []
    for scale in (1.0, 1.7):
        fn = OBJECTIVES[name](np.full(3, scale, np.float32))
        result = search(fn)
        np.testing.assert_allclose(result.fitness, jax.jit(fn)(result.params), 1e-3, 1e-6)
        values.append(float(result.fitness))
    assert values[0] != values[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pure_callback", "lineax"])
def test_so_it_is_with_the_default_surrogate(name):
    fn = OBJECTIVES[name](np.ones(3, np.float32))
    result = search(fn, surrogate=None)
    np.testing.assert_allclose(result.fitness, jax.jit(fn)(result.params), 1e-3, 1e-6)


@pytest.mark.parametrize("make", [newton, exported, callback])
@pytest.mark.slow
def test_code_that_is_not_shared_works_with_runs_under_jit_and_vmap(make):
    fn = make(np.ones(3, np.float32))

    def one(shift):
        return search(lambda x: fn(x) + shift, runs=2)

    shifts = jnp.array([0.0, 5.0])
    result = jax.jit(jax.vmap(one))(shifts)
    expected = jnp.array([[fn(x) for x in runs] for runs in result.params]) + shifts[:, None]
    np.testing.assert_allclose(result.fitness, expected, 1e-3, 1e-6)


def test_a_gradient_follows_the_rule_of_the_objective_given():
    def minimum(a, slope):
        @jax.custom_jvp
        def tilt(a):
            return a

        tilt.defjvps(lambda tangent, _, a: slope * tangent)
        return search(lambda x: x.sum() + tilt(a)).fitness

    assert [jax.grad(minimum)(1.0, slope) for slope in (2, 3)] == [2, 3]


class Low(NamedTuple):
    level: float

    def __call__(self, x):
        return np.float32(0 * self.level)


class High(NamedTuple):
    level: float

    def __call__(self, x):
        return np.float32(4 * self.level)


@dataclasses.dataclass(frozen=True)
class Careless:
    """Its equality overlooks what it returns."""

    level: float = dataclasses.field(compare=False)

    def __call__(self, x):
        return np.float32(self.level)


@pytest.mark.parametrize("pair", [(Low(3.0), High(3.0)), (Careless(0.0), Careless(12.0))])
def test_callbacks_that_compare_equal_are_not_taken_for_each_other(pair):
    assert pair[0] == pair[1]

    def fitness(host):
        return search(
            lambda x: jax.pure_callback(host, SCALAR, x, vmap_method="sequential")
        ).fitness

    assert list(map(fitness, pair)) == [0, 12]
    with compilations() as names:
        assert fitness(pair[1]) == 12
    assert "_advance" not in names  # the very same callback


@pytest.mark.parametrize("options", [{}, {"vmap_method": "expand_dims"}])
def test_a_batched_objective_of_one_run_is_not_vmapped(options):
    shapes = set()

    def host(x):
        shapes.add(x.shape)
        return np.asarray(x).sum(axis=-1)

    def fn(x):
        return jax.pure_callback(host, jax.ShapeDtypeStruct(x.shape[:1], x.dtype), x, **options)

    result = search(fn, batched=True, population_size=8)
    assert shapes == {(8, 3)}
    assert result.fitness == pytest.approx(float(result.params.sum()))


def test_code_that_is_not_shared_is_freed_with_its_search():
    fn = exported(np.ones(3, np.float32))
    alive = weakref.ref(fn.__self__)
    search(fn)
    del fn
    jax.clear_caches()  # JAX's own, which keep a few recent traces of any function
    gc.collect()
    assert alive() is None
