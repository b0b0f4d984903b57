import concurrent.futures
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from tests.helpers import assert_same

SPACE = {"x": cc.Float(-5, 5, shape=2), "n": cc.Int(0, 9), "c": cc.Categorical(["a", "b", "c"])}
PLAIN = {"key": 0, "jit": False}


def moocore():
    """The tests for a GPU do without it, so this module must load where it is missing."""
    return pytest.importorskip("moocore")


def two(p, scale=1.0):
    shared = abs(p["n"] - 3) + (p["c"] != "b")
    first, second = (((p["x"] - centre) ** 2).sum() + shared for centre in (0, 1))
    return cc.Outcome([first, scale * second], {"x": 0.25 - p["x"][0]}, aux={"n": p["n"]})


def volume(fitness):
    return moocore().hypervolume(np.asarray(fitness), ref=[2, 2])


BEST = volume(
    [[2 * t * t, 2 * (1 - t) ** 2] for t in np.linspace(0.25, 1, 999)] + [[0.0625, 1.5625]]
)


@pytest.mark.parametrize("scale", [1.0, 1e-9, 1e9])
def test_a_front_is_undominated_feasible_evaluated_and_whole_at_any_scale(scale):
    front = cc.pareto(two, SPACE, key=1, max_evaluations=4_000, args=(np.float32(scale),))
    assert moocore().is_nondominated(np.asarray(front.fitness)).all() and front.valid.all()
    again = jax.vmap(two, (0, None))(front.params, scale)
    np.testing.assert_allclose(front.fitness, np.stack(again.fitness, axis=1), rtol=1e-5)
    np.testing.assert_array_equal(front.constraints["x"], again.constraints["x"])
    np.testing.assert_array_equal(front.aux["n"], front.params["n"])
    assert (front.constraints["x"] <= 0).all() and (np.diff(front.fitness[:, 0]) > 0).all()
    assert volume(front.fitness / np.array([1, scale])) > 0.99 * BEST
    row = front.to_records()[-1]
    assert row["params.c"] == "b" and row["aux.n"] == 3 and row["fitness.1"] == front.fitness[-1, 1]
    assert f"points       {len(front.fitness)}" in repr(front)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.gpu
def test_vmap_and_runs_give_the_fronts_of_the_seeds_alone(x64):
    """In float64, rounding decides no rank by chance; it would still decide between twins."""

    def search(key, **options):
        return cc.pareto(two, SPACE, key=key, max_evaluations=640, front_size=16, **options)

    keys = jax.random.split(jax.random.key(0), 7)
    alone = [search(key).fitness for key in keys]
    for fronts in (jax.jit(jax.vmap(search))(keys), search(jax.random.key(0), runs=7)):
        assert fronts.fitness.shape == (7, 16, 2) and fronts.params["x"].shape == (7, 16, 2)
        for fitness, valid, expected in zip(fronts.fitness, fronts.valid, alone, strict=True):
            np.testing.assert_allclose(fitness[valid], expected, atol=1e-6)
        assert len(fronts.to_records()) == fronts.valid.sum()
    assert {row["run"] for row in fronts.to_records()} == set(range(7))


@pytest.mark.gpu
def test_five_objectives_in_a_batch():
    def sphere(x):
        return x[:, :5] / jnp.linalg.norm(x[:, :5], axis=1)[:, None] * (1 + x[:, 5:] ** 2)

    space = cc.Float([1e-3] * 5 + [-1], 1)
    front = cc.pareto(sphere, space, key=0, max_evaluations=4_000, batched=True, front_size=64)
    assert front.fitness.shape == (64, 5) and front.constraints is None and front.aux is None
    assert np.median(np.linalg.norm(front.fitness, axis=1)) < 1.02
    assert (front.fitness.max(axis=0) > 0.9).all()


@pytest.mark.slow
def test_python_resumes_to_the_same_front_which_is_that_of_its_trials(tmp_path):
    def three(p):
        outcome = two(p)
        return math.nan if p["n"] == 9 else outcome.replace(fitness=[*outcome.fitness, p["n"]])

    whole = cc.pareto(three, SPACE, max_evaluations=400, start={"n": 9}, **PLAIN)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for budget in (1, 130, 400):
            options = {"max_evaluations": budget, "checkpoint": tmp_path, "executor": pool}
            front = cc.pareto(three, SPACE, start={"n": 9}, **options, **PLAIN)
    assert front.to_records() == whole.to_records() and front.evaluations == 400
    assert front.trials[0]["params.n"] == 9
    rows = [[row[f"fitness.{m}"] for m in range(3)] for row in front.trials if row.get("feasible")]
    assert sorted(front.fitness.tolist()) == sorted(
        moocore().filter_dominated(np.array(rows)).tolist()
    )
    np.testing.assert_array_equal(front.aux["n"], front.params["n"])


def test_a_compiled_search_resumes(tmp_path):
    options = {"key": 1, "args": (np.float32(1),), "surrogate": False}
    whole = cc.pareto(two, SPACE, max_evaluations=1_000, **options)
    for budget in (400, 1_000):
        front = cc.pareto(two, SPACE, max_evaluations=budget, checkpoint=tmp_path, **options)
    assert front.to_records() == whole.to_records()


@pytest.mark.gpu
def test_an_ask_tell_loop_may_reorder_its_rows(tmp_path):
    opt = pickle.loads(pickle.dumps(cc.ParetoCatCMA(SPACE, objectives=2, constraints=1)))

    @jax.jit
    def step(state, order):
        population = jax.tree.map(lambda x: x[order], opt.ask(state))
        outcomes = jax.vmap(two)(population.params)
        fitness, constraints = jnp.stack(outcomes.fitness, axis=1), outcomes.constraints["x"]
        return opt.tell(state, population, fitness, constraints[:, None])

    straight = shuffled = opt.init(0)
    assert opt.front(straight).fitness.shape == (0, 2)
    for seed in range(30):
        straight = step(straight, np.arange(opt.population_size))
        shuffled = step(shuffled, np.random.default_rng(seed).permutation(opt.population_size))
    cc.save(tmp_path, opt, shuffled)
    assert_same(straight, cc.load(tmp_path, opt))
    assert volume(opt.front(straight).fitness) > 0.95 * BEST
    with pytest.raises(ValueError, match="2 objectives for each point"):
        opt.tell(straight, opt.ask(straight), np.zeros(opt.population_size))


def test_without_a_feasible_point_the_front_is_empty():
    fn = lambda p: two(p).replace(constraints={"x": 9 - p["x"][0]})  # noqa: E731
    front = cc.pareto(fn, SPACE, max_evaluations=100, **PLAIN)
    assert front.fitness.shape == (0, 2) and front.to_records() == []
    assert "none was feasible" in repr(front)


def test_branches_and_a_space_that_is_used_up():
    space = cc.OneOf({"few": cc.Int(0, 3), "many": cc.Int(4, 9)})
    fn = lambda p: (p.params, (9 - p.params) ** 2 + 20 * (p.params == 7))  # noqa: E731
    front = cc.pareto(fn, space, max_evaluations=1_000, **PLAIN)
    assert front.evaluations == 10 and front.status == cc.Status.CONVERGED
    assert front.fitness[:, 0].tolist() == [0, 1, 2, 3, 4, 5, 6, 8, 9]
    assert "params.few" not in front.to_records()[-1]


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (jnp.sum, {}, "use cc.minimize"),
        (lambda x: jnp.tile(x, 9), {}, "objectives must be a whole number from 2 to 16"),
        (lambda x: x, {"gradient": True}, "one value to lower"),
        (lambda x: x, {"surrogate": True, "population_size": 300}, "with a surrogate"),
        (lambda x: x, {"target": 0}, "unexpected keyword argument 'target'"),
        (lambda x: x, {"front_size": 5000}, "front_size"),
        (lambda x: [*x, 1][: 2 + (x[0] > 0)], {"jit": False}, "number of objectives has changed"),
    ],
)
def test_refusals(fn, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cc.pareto(fn, cc.Float(-1, 1, shape=2), key=0, max_evaluations=3_000, **options)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_huge_penalty_does_as_little_harm_as_nan():
    def zdt1(x, penalty):
        g = 1 + 9 * x[1:].mean()
        return x[0], jnp.where(x[0] < 0.1, penalty, g * (1 - jnp.sqrt(x[0] / g)))

    def hypervolume(penalty):
        options = {"key": 3, "max_evaluations": 5_000, "args": (jnp.float32(penalty),)}
        front = cc.pareto(zdt1, cc.Float(0, 1, shape=8), **options)
        return moocore().hypervolume(np.asarray(front.fitness), ref=[1.1, 1.1])

    least = 0.98 * hypervolume(np.nan)
    assert least > 0.82 and all(hypervolume(x) > least for x in (1e10, 3e38, 100))
