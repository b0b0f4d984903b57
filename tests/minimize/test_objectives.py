"""Objectives as JAX users write them: with data that change, keys, metrics and a start."""

import functools
import gc
import inspect
import json
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import Status
from catcma_jax._search import compiling
from tests.helpers import assert_same, compilations, mixed_loss, mixed_space

SPACE = cc.Float(-5, 5, shape=3)
CENTRE = 1.0


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def search(fn, space=SPACE, **options):
    return cc.minimize(fn, space, **{"key": 0, "max_evaluations": 700} | options)


def from_a_global(monkeypatch):
    return lambda x: distance(x, CENTRE), functools.partial(
        monkeypatch.setitem, globals(), "CENTRE"
    )


def from_an_array_changed_in_place(_):
    array = np.ones(3, np.float32)
    return lambda x: distance(x, array), array.fill


def from_an_attribute(_):
    model = types.SimpleNamespace(centre=1.0)
    return lambda x: distance(x, model.centre), functools.partial(setattr, model, "centre")


def from_a_partial(_):
    fn = functools.partial(distance, centre=1.0)
    return fn, functools.partial(fn.keywords.__setitem__, "centre")


def from_a_ref(_):
    ref = jax.new_ref(jnp.ones(3))
    return lambda x: distance(x, ref[...]), lambda centre: jax.ref.set(
        ref, ..., jnp.full(3, centre)
    )


@pytest.mark.parametrize(
    "reading",
    [from_a_global, from_an_array_changed_in_place, from_an_attribute, from_a_partial, from_a_ref],
)
def test_the_objective_is_the_one_that_the_user_has_now(reading, monkeypatch):
    fn, move = reading(monkeypatch)
    np.testing.assert_allclose(search(fn).params, 1, atol=1e-3)
    move(-2.0)
    with compilations() as names:
        result = search(fn)
    np.testing.assert_allclose(result.params, -2, atol=1e-3)
    assert "_advance" not in names


@pytest.mark.versions
@pytest.mark.parametrize(
    "add",
    [lambda ref: jax.ref.set(ref, ..., ref[...] + 1), lambda ref: jax.ref.addupdate(ref, ..., 1.0)],
)
def test_a_write_to_a_ref_takes_place_for_each_point(add):
    calls = jax.new_ref(jnp.zeros(()))

    def fn(x):
        add(calls)
        return distance(x, 1.0)

    assert search(fn, jit=False, surrogate=False, max_evaluations=9).evaluations == calls[...] == 9
    assert search(fn).evaluations == calls[...] - 9 == 700


def test_an_objective_may_turn_float64_on_for_itself():
    data = np.full(3, 1 + 2e-12)

    def fn(x):
        with jax.enable_x64(True):
            return distance(x.astype(jnp.float64) * 1e-12 + 1.0, data).astype(jnp.float32)

    np.testing.assert_allclose(search(fn).params, 2, atol=1e-2)


def test_a_decorator_may_fill_in_arguments_that_its_signature_shows():
    @functools.wraps(distance)
    def configured(x):
        return distance(x, 1.0)

    configured.__signature__ = inspect.signature(distance)
    np.testing.assert_allclose(search(configured).params, 1, atol=1e-3)


def test_a_changed_exponent_or_branch_is_another_program():
    for power, use_abs in [(6, False), (4, False), (4, True)]:

        def fn(x, power=power, use_abs=use_abs):
            return jnp.sum(jnp.abs(x - 7) if use_abs else (x - 7) ** power)

        with compilations() as names:
            result = search(fn, max_evaluations=70)
        assert "_advance" in names
        assert result.fitness == pytest.approx(float(fn(result.params)), rel=1e-5)


def plain_closure(data):
    return lambda x: distance(x, data.mean())


def closure_inside_jit_scan_and_cond(data):
    mean = jax.jit(lambda x: jax.lax.cond(x[0] > 9, data.min, data.mean))
    return lambda x: jax.lax.scan(lambda s, _: (s + distance(x, mean(x)), None), 0.0, length=2)[0]


@pytest.mark.versions
@pytest.mark.parametrize("closure", [plain_closure, closure_inside_jit_scan_and_cond])
def test_new_closures_compile_once_and_are_freed(closure):
    search(closure(jnp.zeros(1000)))
    arrays = [jnp.full(1000, centre) + jnp.zeros(1000) for centre in (1.0, 2.0, 3.0)]
    alive = list(map(weakref.ref, arrays))
    with compilations() as names:
        found = [float(search(closure(array)).params[0]) for array in arrays]
    assert found == pytest.approx([1, 2, 3], abs=1e-3)
    assert "_advance" not in names
    del arrays
    gc.collect()
    assert [ref() for ref in alive] == [None] * 3


def test_like_spaces_share_a_program_and_the_cache_is_bounded():
    search(plain_closure(jnp.zeros(1000)))
    fn = plain_closure(jnp.full(1000, 9.0) + jnp.zeros(1000))
    with compilations() as names:
        result = search(fn, cc.Float(-1, 7, shape=3))
    np.testing.assert_allclose(result.params, 7, atol=1e-3)
    assert "_advance" not in names
    assert compiling._jitted.cache_info().maxsize == compiling.MOST_KEPT


@pytest.mark.parametrize("mapped", ["start", "args"])
def test_vmap_over_1024_problems_gives_the_runs_that_they_are_alone(mapped):
    rows = jax.random.uniform(jax.random.key(1), (1024, 3), minval=-4, maxval=4)

    def one(row):
        given = {"args": (jnp.ones(3),), "start": jnp.zeros(3)}
        given[mapped] = row if mapped == "start" else (row,)
        return search(distance, max_evaluations=70, surrogate=False, **given)

    together = jax.jit(jax.vmap(one))(rows)
    for index in (0, 517, 1023):
        np.testing.assert_allclose(together.params[index], one(rows[index]).params, atol=1e-3)


@pytest.mark.parametrize("jit", [True, False])
def test_the_result_is_never_worse_than_the_start(jit):
    start = {"x": [1.01, 0.99], "rate": 0.7**10, "n": 7, "kind": "c"}
    options = {"max_evaluations": 32, "jit": jit, "surrogate": False}
    first = search(mixed_loss, mixed_space(), start=start, **options)
    assert first.fitness <= 2.001e-4
    for again in (first.params, json.loads(json.dumps(first.to_dict()))["params"]):
        result = search(mixed_loss, mixed_space(), start=again, **options)
        assert result.fitness <= first.fitness * (1 + 1e-5)


def test_an_ask_tell_loop_is_centred_on_a_start_that_may_be_partial_and_traced():
    opt = cc.CatCMA(mixed_space())
    state = jax.jit(lambda x, s: opt.init(0, {"x": x, "kind": "b"}, spread=s))(jnp.ones(2), 0.1)
    centre, first = opt.centre(state), jax.tree.map(lambda x: x[0], opt.ask(state).params)
    for point in (centre, first):
        np.testing.assert_allclose(point["x"], 1, rtol=1e-6)
        assert (point["kind"].name, point["n"]) == ("b", 5)
    assert state.sigma == pytest.approx(0.1 * float(opt.init(0).sigma))


def test_a_traced_init_points_to_start():
    with pytest.raises(TypeError, match="as start"):
        jax.vmap(lambda x: search(jnp.sum, cc.Int(0, 9, init=x)))(jnp.ones(2))


@pytest.mark.parametrize("jit", [True, False])
def test_aux_is_that_of_the_incumbent_and_batched_changes_nothing(jit):
    def fn(x, centre):
        return cc.Outcome(((x - centre) ** 2).sum(axis=-1), aux={"twice": 2 * x})

    options = {"args": (np.ones(3),), "max_evaluations": 70, "jit": jit, "surrogate": False}
    alone, batched = search(fn, runs=2, **options), search(fn, runs=2, batched=True, **options)
    np.testing.assert_array_equal(alone.aux["twice"], 2 * alone.params)
    np.testing.assert_allclose(batched.params, alone.params, rtol=1e-4)
    assert alone.to_records()[1]["aux.twice"] == alone.aux["twice"][1].tolist()
    np.testing.assert_array_equal(alone.best().aux["twice"], 2 * alone.best().params)


def test_a_generation_shares_a_key_and_no_other_has_it():
    def fn(x, key):
        return cc.Outcome(x.sum(), aux=jax.random.uniform(key).item())

    options = {"max_evaluations": 28, "runs": 2, "jit": False, "surrogate": False}
    trials = search(fn, with_key=True, **options).trials
    generations = {(trial["run"], trial["generation"]) for trial in trials}
    assert len({(t["run"], t["generation"], t["aux"]) for t in trials}) == len(generations)
    assert len({trial["aux"] for trial in trials}) == len(generations) > 2


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("fn", "arguments", "cause"),
    [
        (lambda p, a: 0, {}, r"takes \(p, a\).*Check args"),
        (lambda p: 0, {"args": (1,)}, r"args\[0\]"),
        (lambda p: 0, {"with_key": True}, r"\(params, key\)"),
        (lambda p, a: 0, {"args": jnp.ones(2)}, r"args=\(data,\)"),
        (mixed_loss, {"start": {"n": 10}}, r"start does not fit space\['n'\]"),
        (mixed_loss, {"start": {"x": [1, 2, 3]}}, r"space\['x'\].*shape \(2,\)"),
        (mixed_loss, {"start": {"kind": "d"}}, r"space\['kind'\].*'d'"),
        (mixed_loss, {"start": {"y": 0}}, "start has 'y'"),
        (mixed_loss, {"start": [0, 0]}, "start must be a dict"),
        (lambda p: p["x"], {"batched": True}, r"shape \(8,\).*shape \(8, 2\)"),
        (lambda p: p["x"].sum(), {"batched": True}, r"shape \(8,\).*shape \(\)"),
        (mixed_loss, {"max_seconds": -1}, "max_seconds"),
        (mixed_loss, {"callback": 3}, "callback"),
        (mixed_loss, {"devices": ["cpu"]}, "devices"),
    ],
)
def test_a_wrong_call_names_its_cause(fn, arguments, cause, jit):
    with pytest.raises((TypeError, ValueError), match=cause):
        search(fn, mixed_space(), jit=jit, surrogate=False, **arguments)


@pytest.mark.parametrize("jit", [True, False])
def test_a_callback_or_the_clock_stops_a_search(jit):
    options = {"args": (1.0,), "max_evaluations": 10**9, "jit": jit}
    seen = []
    stopped = search(distance, callback=lambda r: seen.append(r) or len(seen) == 3, **options)
    assert (stopped.status, seen[-1].status) == (Status.STOPPED, Status.RUNNING)
    assert seen[0].evaluations < seen[1].evaluations < seen[2].evaluations == stopped.evaluations
    late = search(distance, max_seconds=0, **options)
    assert late.status == Status.TIME_SPENT
    assert late.fitness == pytest.approx(float(distance(late.params, 1.0)), rel=1e-5)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: search(distance, max_seconds=1, **options))()


def tilted(x, a):
    return distance(x, 1.0) + 3 * a


def test_the_gradient_of_the_fitness_is_the_objectives_at_the_incumbent():
    def least(a, **options):
        return search(tilted, args=(a,), **options).fitness.sum()

    assert jax.grad(least)(2.0) == 3
    assert jax.jit(jax.grad(least))(2.0) == 3
    assert jax.jvp(least, [2.0], [1.0])[1] == 3
    assert jax.grad(functools.partial(least, runs=2))(2.0) == 6

    def bounded(centre):
        return search(lambda x: ((x - centre) ** 2).sum(axis=1), batched=True).fitness

    np.testing.assert_allclose(jax.vmap(jax.grad(bounded))(jnp.array([6.0, 7.0])), [6, 12], 1e-4)


def test_a_gradient_that_cannot_be_given_is_an_error():
    def found(centre):
        return search(distance, args=(centre,)).params.sum()

    for transformed in (jax.grad(found), jax.jit(jax.grad(found))):
        with pytest.raises(TypeError, match="only fitness has a gradient"):
            transformed(2.0)


@pytest.mark.parametrize("typed", [True, False])
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_any_key_works_and_agrees_alone_and_batched(generator, typed):
    opt, keys = cc.CatCMA(SPACE), jax.random.split(jax.random.key(0, impl=generator), 3)
    keys = keys if typed else jax.random.key_data(keys)
    states = jax.vmap(opt.init)(keys)
    assert_same(jax.tree.map(lambda x: x[1], states), opt.init(keys[1]))
    assert len(np.unique(jax.vmap(opt.ask)(states).params[:, 0, 0])) == 3
    assert search(distance, args=(1.0,), key=keys[0]).fitness < 1e-6


def test_strict_settings_are_no_obstacle():
    opt = cc.CatCMA({"size": cc.Categorical([8, 2, 4]), "rate": cc.Ordinal([0.1, 0.5])})
    state, centre = opt.init(0), jnp.ones(3)
    params = opt.ask(state).params
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert_same(jax.jit(opt.encode)(state, params).params, params)
        with jax.transfer_guard("disallow"):
            result = search(distance, args=(centre,), start=np.zeros(3), runs=2)
    assert result.fitness.max() < 1e-6


@pytest.mark.parametrize("jit", [True, False])
def test_debug_nans_finds_none_in_a_sound_search(jit):
    def both(x):
        return distance(x, 1.0), distance(x, 0.0)

    options = {"jit": jit, "surrogate": False}
    plain = search(distance, args=(1.0,), **options)
    with jax.debug_nans(True):
        assert search(distance, args=(1.0,), **options).fitness == plain.fitness
        assert cc.pareto(both, SPACE, key=0, max_evaluations=60, jit=jit).valid.any()


def test_debugging_flags_reach_a_python_objective_and_spare_the_search():
    @jax.jit
    def untraceable(x):
        return float(distance(x, 1.0))

    with jax.disable_jit():
        assert search(untraceable, jit=False, surrogate=False).fitness < 1e-6
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        search(lambda x: jnp.sqrt(x[0] - 6), jit=False, surrogate=False)


def test_a_bound_at_or_beside_zero_does_not_trip_numpys_errors():
    with np.errstate(all="raise"):
        opt = cc.CatCMA(cc.Float([0, 1e-60, -1], [1, 1, 0]))
    assert (opt.ask(opt.init(0)).params[:, :2] >= 0).all()


def test_a_vmap_over_numpy_data_inside_jit():
    def least(centre):
        fn = lambda x, centre: (x - centre) ** 2 + centre  # noqa: E731
        return cc.minimize(fn, cc.Float(), args=(centre,), key=0, max_evaluations=200).fitness

    centres = np.arange(3, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(lambda: jax.vmap(least)(centres))(), centres, atol=1e-4)
