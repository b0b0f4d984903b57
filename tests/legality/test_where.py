"""`where`: no illegal point reaches the objective, however the search is made."""

import functools
import gc
import json
import pickle
import shutil
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from tests.helpers import PLANE, ROOT, SMALL, assert_finite, assert_same, generation, python_search

CORNER = np.eye(6)[:4] + np.eye(6)[1:5] / 2  # the normals of four planes, which all bind
MIXED = {
    "x": cc.Float(-5, 5, shape=2),
    "n": cc.Int(1, 20),
    "order": cc.Permutation(4),
    "kind": cc.OneOf({"plain": {}, "scaled": cc.Float(1e-3, 1, log=True)}),
}


def limits(p, edge):
    """A number, a boolean and a number in a branch. The optimum of `loss` lies on the first."""
    scale = p["kind"].switch({"plain": lambda _: 0.0, "scaled": lambda scale: scale})
    return edge - p["x"].sum(), (p["n"] % 3 == 0) & (p["order"][0] > p["order"][1]), scale - 0.1


def loss(p):
    return (p["x"] ** 2).sum() + abs(p["n"] - 7) + p["order"][0] + (p["kind"] == "plain")


def is_legal(p, edge):
    first, second, third = limits(p, edge)
    return (first <= 0) & second & (third <= 0)


def half_plane(x):
    return 2 - x.sum()


def sphere(x):
    return (x**2).sum()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "options",
    [
        slow({}),
        slow({"surrogate": True}),
        slow({"gradient": True}),
        slow({"objectives": 2}),
    ],
    ids=lambda x: min(x, default="plain"),
)
def test_no_illegal_point_is_evaluated_when_each_run_has_its_own_region(options):
    is_front = "objectives" in options

    def search(seed, edge):
        def objective(p):
            value = jnp.where(is_legal(p, edge), loss(p), -1e3)  # so that it would be the result
            return (value, p["x"][0]) if is_front else value

        find = cc.pareto if is_front else cc.minimize
        budget = 120 if "surrogate" in options else 1_200
        where = functools.partial(limits, edge=edge)
        return find(objective, MIXED, where=where, key=seed, max_evaluations=budget, **options)

    edges = jnp.array(np.random.default_rng(0).uniform(1, 9, 3))
    result = jax.vmap(search)(jnp.arange(3), edges)
    assert result.fitness.min() > -10
    if not is_front:
        assert jax.vmap(is_legal)(result.params, edges).all()
        assert result.feasible.all()
        assert result.constraints is None
        np.testing.assert_allclose(result.params["x"].sum(axis=1), edges, atol=0.3)


@pytest.mark.slow
def test_nor_with_a_surrogate_whose_vmap_stays_as_it_is_for_a_callback():
    sums = []

    def objective(x):
        jax.debug.callback(lambda x: sums.append(x.sum()), x)
        return sphere(x)

    def search(seed):
        return cc.minimize(
            objective, PLANE, where=half_plane, key=seed, max_evaluations=60, surrogate=True
        )

    assert jax.vmap(search)(jnp.arange(3)).fitness.max() < 2.1
    jax.effects_barrier()
    assert len(sums) == 180
    assert min(sums) >= 2


@pytest.mark.parametrize(
    "options",
    [{}, slow({"surrogate": True}), slow({"find": cc.pareto}), slow({"noisy": True, "runs": 2})],
    ids=lambda x: min(x, default="plain"),
)
@pytest.mark.parametrize("seed", range(3))
def test_no_illegal_point_reaches_a_python_objective(options, seed):
    edge = np.random.default_rng(seed).uniform(1, 9)

    def objective(p):
        assert is_legal(p, edge)
        return (loss(p), p["x"][0]) if "find" in options else loss(p)

    start = {"x": [0, 0], "n": 1}
    options = options | {"key": seed, "start": start, "max_evaluations": 80}
    result = python_search(objective, MIXED, where=lambda p: limits(p, edge), **options)
    assert len(result.trials) == 80 * options.get("runs", 1)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("where", "least"),
    [
        pytest.param(lambda x: sphere(x - 3) - 0.75**2, (3 * 6**0.5 - 0.75) ** 2, id="ball"),
        slow(lambda x: abs(x.sum() - 6) - 1e-5, 6),
        slow(lambda x: 1 - CORNER @ x, sphere(np.linalg.pinv(CORNER) @ np.ones(4))),
    ],
)
def test_an_optimum_on_the_edge_of_a_millionth_of_the_space_or_in_a_corner_is_found(where, least):
    def objective(x):
        return jnp.where(jnp.all(where(x) <= 1e-6), sphere(x), -jnp.inf)

    space = cc.Float(-5, 5, shape=6)
    result = cc.minimize(objective, space, where=where, key=0, runs=4, max_evaluations=1_500)
    np.testing.assert_allclose(result.fitness, least, rtol=1e-3)


@pytest.mark.slow
def test_the_best_of_two_integers_whose_product_divides_5040_is_found_in_most_runs():
    def objective(n):
        return (n[0] - 61) ** 2 + (n[1] - 47) ** 2

    def divides(n):
        return 5040 % (n[0] * n[1]) == 0

    pairs = [n for n in np.mgrid[1:101, 1:101].reshape(2, -1).T if divides(n)]
    space = cc.Int(1, 100, shape=2)
    result = cc.minimize(objective, space, where=divides, key=0, runs=20, max_evaluations=300)
    assert np.sum(result.fitness == min(map(objective, pairs))) >= 15


def test_an_optimiser_asks_only_for_legal_points_and_refuses_others(tmp_path):
    opt = cc.CatCMA(PLANE, where=half_plane)
    state = opt.init(0)
    assert state.feasible
    for _ in range(60):
        x = opt.ask(state).params
        assert (x.sum(axis=1) >= 2).all()
        assert half_plane(opt.centre(state)) <= 0
        state = opt.tell(state, opt.ask(state), jax.vmap(sphere)(x))
    np.testing.assert_allclose(opt.best(state), 1, atol=0.01)
    assert half_plane(opt.best(opt.forget(state))) <= 0
    assert_finite(state)

    with pytest.raises(ValueError, match=r"where refuses, in the rows \[1\]"):
        opt.encode(state, x.at[1].set(0))
    assert (jax.jit(opt.encode)(state, 0 * x).params.sum(axis=1) >= 2).all()

    cc.save(tmp_path, opt, state)
    assert_same(cc.load(tmp_path, pickle.loads(pickle.dumps(opt))), state)
    with pytest.raises(ValueError, match="where = "):
        cc.load(tmp_path, cc.CatCMA(PLANE))
    with pytest.raises(ValueError, match="where refuses now"):
        cc.load(tmp_path, cc.CatCMA(PLANE, where=lambda x: 3 - x.sum()))


def test_optimisers_are_equal_only_if_their_regions_are():
    def with_edge(edge):
        return cc.CatCMA(PLANE, where=lambda x: edge - x.sum())

    assert with_edge(2.5) == with_edge(2.5) != with_edge(3.5)
    with pytest.raises(TypeError, match="cannot read traced values"):
        jax.jit(with_edge)(2.5)


@pytest.mark.slow
def test_without_a_legal_point_nothing_is_evaluated():
    calls = []

    def objective(x):
        jax.debug.callback(lambda: calls.append(1))
        return sphere(x)

    def search(edge):
        return cc.minimize(
            objective, PLANE, where=lambda x: edge - x.sum(), key=0, max_evaluations=60
        )

    with pytest.raises(ValueError, match="No legal point was found"):
        search(jnp.array(11.0))
    with pytest.raises(ValueError, match="No legal point was found"):
        python_search(objective, PLANE, where=lambda x: 11 - x.sum())
    traced = jax.jit(search)(jnp.array(11.0))
    assert (traced.feasible, traced.evaluations, calls) == (False, 0, [])
    assert traced.to_dict()["feasible"] is False


@pytest.mark.slow
def test_an_optimiser_that_found_none_in_a_trace_drops_what_it_is_told():
    opt = cc.CatCMA(PLANE, where=lambda x: 11 - x.sum())
    state = generation(opt, sphere, jax.jit(opt.init)(0))
    assert (state.feasible, state.status) == (False, cc.Status.NO_FINITE_VALUE)


@pytest.mark.slow
def test_an_illegal_start_is_repaired_and_not_drawn_anew():
    def where(order):
        return order[0] - 3, order[-1] - 3

    start = np.roll(np.arange(30), 10)
    opt = cc.CatCMA(cc.Permutation(30), where=where)
    first = opt.best(opt.init(0, start))
    assert max(where(first)) <= 0
    assert np.sum(np.abs(np.diff(first)) == 1) > 10


def test_a_study_does_not_open_with_a_recent_trial_that_has_become_illegal(tmp_path):
    options = {"key": 0, "checkpoint": tmp_path, "surrogate": False}
    cc.Study(PLANE, where=half_plane, **options).add([4.9, 4.9], -5.0)
    with pytest.raises(ValueError, match="where refuses now"):
        cc.Study(PLANE, where=lambda x: max(half_plane(x), x.sum() - 9), **options)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ([half_plane], "one function of a point"),
        (lambda x: None, "must return booleans"),
        (lambda x: "yes", "must return booleans"),
        (lambda x: x[0] > 0 and x[1] > 0, "must be JAX"),
    ],
)
def test_a_where_of_the_wrong_sort_is_refused(where, message):
    with pytest.raises(TypeError, match=message):
        cc.minimize(sphere, PLANE, where=where, key=0, max_evaluations=60)


def test_other_spellings_of_a_python_where_give_the_same_trials():
    spellings = [
        half_plane,
        lambda x: {"sum": [np.float64(2) - x.sum()]},
        lambda x: np.array([[2 - x.sum()]]),
    ]
    first, *others = (python_search(sphere, PLANE, where=x).trials for x in spellings)
    assert all(trials == first for trials in others)


@pytest.mark.slow
def test_a_python_where_in_jax_has_the_callers_precision_and_may_compare_with_names():
    dtypes = set()
    space = {"x": PLANE, "size": cc.Categorical({"small": (1,), "large": (9,)})}

    def where(p):
        dtypes.add(jnp.sum(p["x"]).dtype.name)
        return p["size"] != "large"

    result = python_search(lambda p: -p["size"][0], space, where=where, max_evaluations=20)
    assert (dtypes, result.fitness) == ({"float32"}, -1)


def test_an_error_in_a_python_where_comes_out_as_it_is_with_the_result_so_far():
    values = []

    def where(x):
        if len(values) > 20:
            raise KeyError("of where")
        return half_plane(x)

    with pytest.raises(KeyError, match="of where") as caught:
        python_search(lambda x: values.append(sphere(x)) or values[-1], PLANE, where=where)
    assert caught.value.result.fitness == min(values)


def test_a_search_does_not_keep_its_python_where_alive():
    def where(x):
        return half_plane(x)

    reference = weakref.ref(where)
    result = python_search(sphere, PLANE, where=where)
    del where
    gc.collect()
    assert reference() is None
    assert result.feasible


def test_a_study_gives_each_legal_point_once_and_takes_no_other(tmp_path):
    def where(p):
        return p[0] % 4 == 0 and p[1] != 3

    with pytest.warns(UserWarning, match=r"known\[0\] is a point that where refuses") as warned:
        study = cc.Study(SMALL, key=0, where=where, surrogate=False, known=[((1, 1), -9.0)])
    assert warned[0].filename == __file__
    trials = [study.ask() for _ in range(15)]
    assert {x.params for x in trials} == {(n, k) for n in (4, 8, 12) for k in (0, 1, 2, 4, 5)}
    with pytest.raises(ValueError, match="No point is left"):
        study.ask()
    with pytest.raises(ValueError, match="where refuses"):
        study.tell(trials[0], -1.0, params=(5, 0))
    with pytest.raises(ValueError, match="where refuses"):
        study.add((5, 0), -1.0)
    study.tell(trials[0], 1.0)
    assert study.result.params == trials[0].params


def test_a_checkpoint_resumes_unless_its_best_point_has_become_illegal(tmp_path):
    whole = python_search(sphere, PLANE, where=half_plane, max_evaluations=90)
    python_search(sphere, PLANE, where=half_plane, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="where refuses"):
        python_search(sphere, PLANE, where=lambda x: 4 - x.sum(), checkpoint=tmp_path)
    options = {"where": half_plane, "max_evaluations": 90, "checkpoint": tmp_path}
    assert python_search(sphere, PLANE, **options).trials == whole.trials


@pytest.mark.slow
def test_declared_constraints_work_beside_it_and_are_all_that_a_result_shows():
    def objective(x):
        return cc.Outcome(sphere(x), {"first": 1.5 - x[0]})

    result = cc.minimize(objective, PLANE, where=half_plane, key=0, max_evaluations=600)
    np.testing.assert_allclose(result.params, [1.5, 0.5], atol=0.01)
    assert list(result.constraints) == ["first"]


def test_a_study_goes_on_after_its_where_has_failed():
    failures = []

    def where(x):
        if failures:
            raise failures.pop()
        return half_plane(x)

    study = cc.Study(PLANE, key=0, where=where, surrogate=False)
    failures.append(KeyError())
    with pytest.raises(KeyError):
        study.ask()
    assert (
        study.ask().params.tolist()
        == python_search(sphere, PLANE, where=where).trials[0]["params.x"]
    )


@pytest.mark.slow
@pytest.mark.versions
def test_it_traces_with_orders_and_traced_bounds_under_strict_settings_and_shard_map(x64):
    def search(edge):
        space = MIXED | {"x": cc.Float(-edge, edge, shape=2), "members": cc.Subset(5, 2)}
        options = {"key": 0, "max_evaluations": 99, "dtype": "float32"}

        def where(p):
            return edge - p["x"].sum(), p["n"] > 3

        return cc.minimize(lambda p: p["x"][0], space, where=where, **options).fitness

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("runs",))
    sharded = jax.shard_map(
        jax.vmap(search), mesh=mesh, in_specs=jax.P("runs"), out_specs=jax.P("runs")
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(sharded).trace(jnp.ones(2, "float32"))
    assert traced.out_info.dtype == "float32"
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text


def stored_study(path):
    return cc.Study(MIXED, key=0, checkpoint=path, where=lambda p: limits(p, 3), surrogate=False)


@pytest.mark.slow
def test_a_study_of_format_4_with_an_order_and_a_region_still_opens(tmp_path):
    shutil.copytree(ROOT / "tests/data/checkpoint-4-region", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "expected.json").read_text())
    study = stored_study(tmp_path)
    assert study.result.trials == expected
    for _ in range(100):
        trial = study.ask()
        assert is_legal(trial.params, 3)
        study.tell(trial, loss(trial.params))
    assert study.result.fitness < min(row["fitness"] for row in expected)
