"""`Permutation` and `Subset`: their moves, their values, and searches of every sort over them."""

import itertools
import json
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import catcma_jax as cc
from tests.helpers import assert_finite, assert_same, python_search, run

ORDER = np.array([3, 0, 5, 1, 6, 4, 2])
MEMBERS = np.array([1, 4, 8])
SPACE = {"order": cc.Permutation(7), "members": cc.Subset(9, 3), "x": cc.Float(-5, 5, shape=2)}
BEST = {"order": ORDER, "members": MEMBERS, "x": np.array([1.0, 1.0])}


def loss(p):
    missing = (p["members"][:, None] != MEMBERS).all(axis=0).sum()
    return abs(p["order"] - ORDER).sum() + missing + ((p["x"] - 1) ** 2).sum()


def all_values(variable):
    if isinstance(variable, cc.Permutation):
        return set(itertools.permutations(range(variable.n)))
    return set(itertools.combinations(range(variable.n), variable.size))


def as_set(rows):
    return set(map(tuple, np.asarray(rows).tolist()))


def assert_best(params):
    np.testing.assert_array_equal(params["order"], ORDER)
    np.testing.assert_array_equal(params["members"], MEMBERS)
    np.testing.assert_allclose(params["x"], 1, atol=0.2)


VARIABLES = [
    cc.Permutation(2),
    cc.Permutation(5),
    cc.Subset(6, 1),
    cc.Subset(7, 3),
    cc.Subset(5, 4),
]


@pytest.mark.parametrize("variable", VARIABLES, ids=repr)
def test_random_values_moves_and_nearest_values_are_values_and_reach_them_all(variable):
    rng = np.random.default_rng(0)
    values = all_values(variable)
    assert variable._value_count == len(values)

    @jax.jit
    @jax.vmap
    def operations(key, uniforms, numbers):
        drawn = variable._random(key).astype(jnp.int32)
        moved = variable._moved(drawn, uniforms)
        return drawn, moved, variable._nearest(numbers), variable._nearest(drawn)

    keys = jax.random.split(jax.random.key(0), 2_000)
    numbers = rng.integers(-3, 12, (2_000, *variable.shape))
    drawn, moved, nearest, same = operations(keys, rng.random((2_000, 4)), numbers)
    assert as_set(drawn) == as_set(moved) == values >= as_set(nearest)
    assert (drawn != moved).any(axis=1).all()
    np.testing.assert_array_equal(same, drawn)


def test_a_move_of_a_subset_exchanges_one_member():
    uniforms = np.random.default_rng(0).random((500, 4))
    moved = jax.vmap(lambda u: cc.Subset(9, 3)._moved(jnp.array(MEMBERS), u))(uniforms)
    assert as_set(moved) == {x for x in all_values(cc.Subset(9, 3)) if len({*x} & {*MEMBERS}) == 2}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cc.Permutation(0), "n must be a whole number from 1 to 10,000"),
        (lambda: cc.Permutation(2.5), "whole number"),
        (lambda: cc.Permutation(10**9), "10,000"),
        (lambda: cc.Subset(5, 6), "size must be a whole number from 1 to 5"),
        (lambda: cc.Subset(10**6, 2), "100,000"),
        (lambda: cc.CatCMA([cc.Permutation(3)] * 33), "33 permutations and subsets"),
    ],
)
def test_a_size_past_a_limit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "start",
    [
        {"order": [0, 0, 1, 2, 3, 4, 5]},
        {"order": [1, 2, 3, 4, 5, 6, 7]},
        {"order": [0, 1, 2]},
        {"order": ORDER + 0.5},
        {"members": [1, 1, 2]},
        {"members": [1, 2, 9]},
        {"members": [-1, 2, 3]},
    ],
)
def test_numbers_that_are_no_value_are_refused(start):
    with pytest.raises(ValueError, match=rf"start does not fit space\['{min(start)}'\]"):
        cc.CatCMA(SPACE).init(0, start)


def test_a_start_may_be_spelled_in_any_way_and_may_be_partial_or_traced():
    opt = cc.CatCMA(SPACE)
    state = opt.init(0, {"order": ORDER, "members": MEMBERS})
    assert_same(state, opt.init(0, {"order": tuple(ORDER * 1.0), "members": [8, 1, 4]}))
    assert_same(state, opt.init(0, {"order": ORDER.astype("u1"), "members": {8, 1, 4}}))
    assert_same(
        state, pickle.loads(pickle.dumps(opt)).init(0, {"order": ORDER, "members": MEMBERS})
    )
    traced = jax.jit(opt.init)(0, {"order": ORDER * 2, "members": MEMBERS[::-1]})
    assert_same(opt.best(traced), opt.best(state))

    params = opt.ask(opt.init(0, {"members": MEMBERS})).params
    np.testing.assert_array_equal(params["members"][0], MEMBERS)
    assert all(len({*row} & {*MEMBERS}) >= 2 for row in as_set(params["members"]))
    assert len(as_set(params["order"])) == opt.population_size


def test_ask_and_tell_find_them_without_restarts_and_learn_from_given_points():
    opt = cc.CatCMA(SPACE)
    state = run(opt, loss, opt.init(0), 300)
    assert_finite(state)
    assert_best(opt.best(state))
    assert_best(opt.centre(opt.forget(state)))

    state = opt.init(1)
    params = jax.tree.map(lambda x, best: x.at[2].set(best), opt.ask(state).params, BEST)
    state = opt.tell(state, opt.encode(state, params), jax.vmap(loss)(params))
    np.testing.assert_array_equal(opt.centre(state)["order"], ORDER)


@pytest.mark.slow
def test_a_compiled_search_resumes_to_the_same_bits(tmp_path):
    options = {"key": 0, "runs": 2}
    whole = cc.minimize(loss, SPACE, max_evaluations=3_000, **options)
    assert_best(whole.best().params)
    cc.minimize(loss, SPACE, max_evaluations=1_000, checkpoint=tmp_path, **options)
    resumed = cc.minimize(loss, SPACE, max_evaluations=3_000, checkpoint=tmp_path, **options)
    assert_same(resumed.state, whole.state)
    assert json.loads(json.dumps(whole.best().to_dict()))["params"]["order"] == ORDER.tolist()


@pytest.mark.optimised
def test_a_tour_of_points_on_a_circle_is_solved():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 30)
    places = np.exp(1j * angles).astype(np.complex64)

    def length(order):
        return jnp.abs(jnp.asarray(places)[order] - jnp.asarray(places)[jnp.roll(order, 1)]).sum()

    result = cc.minimize(length, cc.Permutation(30), key=0, runs=4, max_evaluations=3_000)
    np.testing.assert_allclose(result.fitness, length(np.argsort(angles)), rtol=1e-5)


def test_trials_go_through_a_file_and_a_checkpoint(tmp_path):
    whole = python_search(loss, SPACE, max_evaluations=90)
    first = python_search(loss, SPACE, checkpoint=tmp_path / "search")
    resumed = python_search(loss, SPACE, max_evaluations=90, checkpoint=tmp_path / "search")
    assert resumed.trials == whole.trials
    assert whole.params["order"].dtype == np.int64

    pd.DataFrame(first.trials).to_csv(tmp_path / "trials.csv")
    table = pd.read_csv(tmp_path / "trials.csv")
    informed = python_search(loss, SPACE, known=table, max_evaluations=1, key=1)
    assert informed.fitness <= first.fitness * (1 + 1e-12)
    warm = python_search(loss, SPACE, earlier=table, max_evaluations=8, key=1)
    orders = [trial["params.order"] for trial in warm.trials]
    assert orders.count(first.params["order"].tolist()) >= 4


def test_a_study_gives_each_point_of_a_small_space_once():
    branches = {"order": cc.Permutation(3), "members": cc.Subset(5, 2), "one": cc.Permutation(1)}
    study = cc.Study(cc.OneOf(branches), key=0, surrogate=False)
    seen = set()
    for _ in range(math.factorial(3) + math.comb(5, 2) + 1):
        trial = study.ask()
        seen.add((trial.params.name, *trial.params.params))
        study.tell(trial, trial.params.params[0])
    assert seen == {(name, *x) for name, each in branches.items() for x in all_values(each)}
    with pytest.raises(ValueError, match="No point is left"):
        study.ask()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"gradient": True, "max_evaluations": 4_000},
        {"surrogate": True, "max_evaluations": 400},
        {"with_key": True, "max_evaluations": 6_000},
    ],
    ids=lambda options: next(iter(options)),
)
def test_each_capability_finds_them(options):
    def objective(p, key=None):
        noise = (
            0 if key is None else jax.random.normal(jax.random.fold_in(key, p["x"][0].view("u4")))
        )
        return loss(p) + 0.2 * noise

    assert_best(cc.minimize(objective, SPACE, key=0, **options).params)


@pytest.mark.slow
def test_the_best_branch_is_found_under_a_constraint():
    space = cc.OneOf({"order": cc.Permutation(7), "members": (cc.Subset(9, 3), cc.Int(0, 5))})

    def of_order(order):
        return cc.Outcome(abs(order - ORDER).sum(), [order[0] - 2])

    def of_members(pair):
        return cc.Outcome(3 + pair[0].sum() + pair[1], [0])

    def objective(branch):
        return branch.switch({"order": of_order, "members": of_members})

    result = cc.minimize(objective, space, key=0, max_evaluations=4_000)
    assert (result.fitness, result.params.params.tolist()) == (2, [2, 0, 5, 1, 6, 4, 3])


@pytest.mark.slow
def test_a_front_between_two_orders_is_found_whole():
    def objectives(order):
        inversions = jnp.triu(order[:, None] > order).sum()
        return inversions, 28 - inversions + (order[3] != 3)

    front = cc.pareto(objectives, cc.Permutation(8), key=0, max_evaluations=3_000)
    assert all(sorted(row) == list(range(8)) for row in front.params.tolist())
    assert len(front.fitness) >= 27
    assert front.fitness[:, 0].min() == 0
