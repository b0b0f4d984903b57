import json
import math
import os
import signal
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import Status
from catcma_jax._results.state import to_run
from tests.helpers import PLANE, assert_same, mixed_loss, mixed_space, python, run


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def test_a_result_is_consistent_and_readable():
    result = cc.minimize(mixed_loss, mixed_space(), key=0, max_evaluations=1001)
    assert (result.status, result.evaluations) == (Status.BUDGET_SPENT, 1000)
    assert mixed_loss(result.params) == pytest.approx(float(result.fitness), abs=1e-9)
    history = result.history
    assert np.all(np.diff(history.evaluations) >= 0)
    assert np.all(np.diff(history.fitness) <= 0)
    assert (history.evaluations[-1], history.fitness[-1]) == (1000, result.fitness)
    plain = json.loads(json.dumps(result.to_dict()))
    assert (plain["params"]["kind"], plain["params"]["n"], plain["status"]) == (
        "c",
        7,
        "BUDGET_SPENT",
    )
    assert "kind = 'c'" in repr(result)
    assert result.best() is result


@pytest.mark.gpu
def test_it_is_the_ask_tell_loop():
    opt = cc.CatCMA(mixed_space())
    result = cc.minimize(mixed_loss, mixed_space(), key=3, max_evaluations=160, surrogate=False)
    np.testing.assert_allclose(
        result.state.mean, run(opt, mixed_loss, opt.init(3), 20).mean, rtol=1e-4
    )


def test_a_second_call_compiles_nothing(caplog):
    cc.minimize(mixed_loss, mixed_space(), key=0, max_evaluations=600)
    with jax.log_compiles():
        cc.minimize(mixed_loss, mixed_space(), key=1, max_evaluations=999, target=0.1)
    assert "Compiling" not in caplog.text


@pytest.mark.gpu
def test_runs_stop_on_their_own_and_match_single_runs():
    settings = {"max_evaluations": 2000, "target": 1e-2}
    result = cc.minimize(mixed_loss, mixed_space(), key=0, runs=300, **settings)
    assert np.all(result.status == Status.TARGET_REACHED)
    assert len(np.unique(result.evaluations)) > 5
    np.testing.assert_array_equal(result.state.generation * 8, result.evaluations)
    last = jax.random.split(jax.random.key(0), 300)[-1]
    alone = cc.minimize(mixed_loss, mixed_space(), key=last, **settings)
    assert alone.fitness == pytest.approx(float(result.fitness[-1]), rel=1e-2)
    assert result.best().fitness == result.fitness.min()
    assert result.best().params["kind"].name == "c"
    assert result.to_records()[299]["params.x"] == result.params["x"][299].tolist()
    assert "300 runs" in repr(result)


@pytest.mark.gpu
def test_inside_jit_and_vmap_with_traced_data_and_starts(capfd):
    def fit(centre):
        space = cc.Float(shape=2, init=lambda key, shape: centre + 1)
        fn = lambda x: jnp.sum((x - centre) ** 2)  # noqa: E731
        return cc.minimize(fn, space, key=0, max_evaluations=1500, progress=True).params

    centres = jnp.array([[1.0, 2.0], [-300.0, 4.0]])
    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(centres), centres, atol=1e-3)
    jax.effects_barrier()
    assert "1500/1500" in capfd.readouterr().err


@pytest.mark.slow
def test_restarts_escape_local_optima():
    settings = {"key": 0, "max_evaluations": 2399, "target": 1e-4, "runs": 64}
    solved = {}
    for restarts in (None, "fresh", "ipop", "auto"):
        result = cc.minimize(rastrigin, PLANE, restarts=restarts, **settings)
        solved[restarts] = np.mean(result.status == Status.TARGET_REACHED)
        assert result.evaluations.max() <= 2399
        assert np.any(result.status == Status.CONVERGED) == (restarts is None)
        if restarts == "ipop":
            assert np.any(result.evaluations > 12 * result.state.generation)
            traced = jax.jit(lambda: cc.minimize(rastrigin, PLANE, restarts="ipop", **settings))()
            np.testing.assert_array_equal(traced.evaluations, result.evaluations)
    assert min(solved["fresh"], solved["ipop"], solved["auto"]) > solved[None] + 0.2


@pytest.mark.parametrize(
    ("value", "status"),
    [(1.0, Status.STALLED), (np.nan, Status.NO_FINITE_VALUE), (-np.inf, Status.DIVERGED)],
)
def test_a_hopeless_objective_shows_in_the_status(value, status):
    result = cc.minimize(
        lambda x: value, PLANE, key=0, max_evaluations=500, jit=False, surrogate=False
    )
    assert result.status == status


@pytest.mark.parametrize(
    ("fn", "advice"),
    [
        (lambda x: np.linalg.norm(x), "jax.numpy.*jit=False"),
        (lambda x: x[0] if x[0] > 0 else x[1], "jnp.where.*jit=False"),
        (lambda x: math.sin(x[0]), "jax.numpy.*jit=False"),
        (lambda x: x**2, r"scalar.*shape \(2,\)"),
        (lambda x: None, "real number"),
        (PLANE, "first argument"),
    ],
)
def test_first_mistakes_say_what_to_do(fn, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        cc.minimize(fn, PLANE, key=0, max_evaluations=100)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"max_evaluations": 3}, "less than one generation"),
        ({"max_evaluations": 10**12}, "max_evaluations"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**9}, "runs"),
        ({"restarts": "bipop"}, "restarts"),
        ({"target": np.nan}, "target"),
        ({"runs": 2, "shard_population": True}, "shard_population"),
        ({"popsize": 5}, "popsize"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        cc.minimize(rastrigin, PLANE, **{"key": 0, "max_evaluations": 1e2} | arguments)


def test_a_python_objective_gets_plain_float64_values():
    thing, calls = object(), []
    space = {"x": PLANE, "y": cc.Float(), "n": cc.Int(0, 10**9), "c": cc.Categorical([None, thing])}

    def fn(p):
        assert not jax.config.jax_enable_x64
        assert (type(p["y"]), type(p["n"]), p["x"].dtype) == (float, int, np.float64)
        calls.append(p)
        misses = abs(p["n"] - 123_456_789) + (p["c"] is not thing)
        return misses + np.sum((p["x"] - 0.1) ** 2) + (p["y"] - 1 / 3) ** 2

    settings = {"key": 0, "max_evaluations": 20_000, "target": 1e-20, "jit": False}
    result = cc.minimize(fn, space, **settings)
    assert (result.status, result.evaluations) == (Status.TARGET_REACHED, len(calls))
    assert fn(result.params) == result.fitness
    assert result.state.covariance.dtype == np.float64

    calls.clear()
    many = cc.minimize(
        fn, space, **settings | {"max_evaluations": 21, "runs": 2, "surrogate": False}
    )
    assert many.evaluations.tolist() == [21, 21]
    assert len(calls) == 42
    assert fn(many.best().params) == many.fitness.min()


@pytest.mark.gpu
def test_a_small_python_budget_gets_a_surrogate():
    result = cc.minimize(mixed_loss, mixed_space(), key=0, max_evaluations=100, jit=False)
    assert result.fitness < 0.02
    assert to_run(result.state, lanes=False).proposer.training_set.count > 0


@pytest.mark.versions
@pytest.mark.gpu
def test_the_bar_shows_only_when_wanted_and_changes_nothing(capfd):
    quiet = cc.minimize(mixed_loss, mixed_space(), key=0, max_evaluations=800)
    # On some processors, XLA logs a complaint whenever it loads from the compilation cache.
    assert not [x for x in capfd.readouterr().err.splitlines() if "cpu_aot_loader" not in x]
    assert_same(
        cc.minimize(mixed_loss, mixed_space(), key=0, max_evaluations=800, progress=True), quiet
    )
    shown = capfd.readouterr().err
    assert "800/800" in shown
    assert f"best={quiet.fitness:.6g}" in shown


@pytest.mark.slow
def test_tqdm_can_be_disabled():
    code = (
        "import sys; sys.stderr = sys.stdout; from tests.minimize.test_minimize import *;"
        "cc.minimize(rastrigin, PLANE, key=0, max_evaluations=60, progress=True)"
    )
    assert python("-c", code, TQDM_DISABLE="1") == ""


def until_interrupted():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

    def announce(result):
        if result.evaluations > 10_000:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        cc.minimize(rastrigin, PLANE, key=0, max_evaluations=2**31 - 1, callback=announce)
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as unwatched:
        cc.minimize(rastrigin, PLANE, key=0, max_evaluations=2**31 - 1)
    for result in (caught.value.result, unwatched.value.result):
        assert result.status == Status.STOPPED
        assert result.fitness == pytest.approx(float(rastrigin(result.params)), abs=1e-5)


@pytest.mark.slow
def test_ctrl_c_ends_a_compiled_search_with_the_best_so_far():
    python("-c", "from tests.minimize.test_minimize import *; until_interrupted()")


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("space", "options", "cause"),
    [
        (cc.Float(shape=1_000), {"runs": 100_000}, "runs=100,000 of this size"),
        ([cc.Float(shape=9_000_000)] * 30, {}, "270,000,000 variables"),
        (cc.OneOf({"a": [cc.Int(0, 9, shape=9_000_000)] * 30}), {}, "270,000,001 variables"),
        ([cc.Categorical(10_000, shape=900)] * 30, {}, "270,000,000 categories"),
    ],
    ids=["runs", "floats", "in a branch", "categories"],
)
def test_a_search_past_a_limit_is_refused_before_anything_of_its_size_is_made(
    space, options, cause, jit
):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            cc.minimize(lambda p: 0.0, space, key=0, max_evaluations=9_000, jit=jit, **options)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()
