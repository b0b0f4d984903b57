import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax._kernels.pivoting import pivoted
from catcma_jax._kernels.ranking import rank

BOX = cc.Float(-5, 5, shape=4)
VESSEL = cc.Int(1, 99, shape=2), cc.Float(10, 200, shape=2)


def search(fn, space, budget, runs=8, **options):
    return cc.minimize(fn, space, key=0, max_evaluations=budget, runs=runs, **options)


def corner(x, matrix, offsets):
    return cc.Outcome(jnp.sum(x**2), offsets - matrix @ x)


def vessel(p, factors):
    (shell, head), (radius, length) = p[0] / 16, p[1]
    materials = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welding = 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    shortfalls = jnp.array([0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume])
    return cc.Outcome(materials + welding, factors * shortfalls)


@pytest.mark.parametrize("factors", [(1, 1, 1), (1e6, 1, 1e-6), (1e-6, 1e6, 1e6)])
@pytest.mark.slow
def test_the_pressure_vessel_at_any_scale(factors):
    result = search(vessel, VESSEL, 10_000, 10, args=(np.array(factors, np.float32),))
    assert result.feasible.all()
    assert (np.abs(result.fitness / 6059.714 - 1) < 1e-3).sum() >= 9


@pytest.mark.gpu
def test_many_boundaries_meet_far_from_the_start():
    result = search(corner, BOX, 1_500, args=(np.eye(4, dtype="f"), np.full(4, 4.5, "f")))
    assert result.feasible.all() and (result.params >= 4.5).all()
    np.testing.assert_allclose(result.fitness, 4 * 4.5**2, rtol=1e-5)
    np.testing.assert_allclose(result.constraints, 4.5 - result.params, atol=1e-6)
    history = np.asarray(result.history.fitness)
    assert np.isinf(history[:, 0]).all() and (history[:, 1:] <= history[:, :-1]).all()


def test_without_a_feasible_point_the_least_violating_is_returned():
    # The first needs x[0] ≥ 6 and is never met. Nothing else keeps x[0] from 0.
    matrix, offsets = np.diag([1, 1, 0, 0]).astype("f"), np.array([6, 1, 0, 0], "f")
    result = search(corner, BOX, 1_500, args=(matrix, offsets), target=1e9)
    assert not result.feasible.any() and (result.status == cc.Status.BUDGET_SPENT).all()
    np.testing.assert_allclose(result.constraints[:, 0], 1, atol=1e-4)
    assert "0 of 8" in repr(result) and "least violating" in repr(result.best())
    assert result.to_dict()["feasible"] == [False] * 8
    assert "feasible=0 of 8" in repr(result.state)


def test_an_equality_is_a_pair_with_a_tolerance():
    matrix = np.array([[1, 1, 1, 1], [-1, -1, -1, -1], [0] * 4, [0] * 4], "f")
    result = search(corner, BOX, 1_500, args=(matrix, np.array([3.999, -4.001, 0, 0], "f")))
    assert result.feasible.all()
    np.testing.assert_allclose(result.fitness, 3.999**2 / 4, rtol=2e-4)


@pytest.mark.optimised
@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.slow
def test_a_tight_equality_in_float64(surrogate):
    def solved(seed):
        cost = np.random.default_rng(seed).uniform(1, 2, 5)

        def fn(x):
            return cc.Outcome(cost @ x - cost.min(), [x.sum() - 1 - 1e-6, 1 - 1e-6 - x.sum()])

        options = {"jit": False, "surrogate": surrogate, "constraints": 2, "target": 1e-4}
        result = cc.minimize(
            fn, cc.Float(0, 1, shape=5), key=seed, max_evaluations=1_000, **options
        )
        return result.status == cc.Status.TARGET_REACHED

    assert sum(map(solved, range(10))) >= 9


@pytest.mark.slow
def test_a_tight_equality_that_is_curved():
    def fn(x):
        return cc.Outcome(x.sum(), [x @ x - 4 - 1e-5, 4 - 1e-5 - x @ x])

    result = search(fn, BOX, 1_500)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fitness, -4, atol=1e-3)


def test_a_nan_constraint_is_violated_and_a_nan_fitness_may_still_lead_the_way():
    def fn(x):
        inside = jnp.sum((x - 3) ** 2) - 0.25
        root = jnp.sqrt(x[0] - 2.9) * 0 - 1
        return cc.Outcome(
            jnp.where(inside > 0, jnp.nan, x[0]), [inside, jnp.where(inside > 0, -1, root)]
        )

    result = search(fn, BOX, 1_500)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fitness, 2.9, atol=1e-3)


@pytest.mark.slow
@pytest.mark.gpu
def test_constraints_on_discrete_variables_alone():
    weights, worth = np.array([5, 4, 6, 3, 7, 2]), np.array([10, 40, 30, 50, 35, 5])
    space = {"take": cc.Categorical(2, shape=6), "n": cc.Int(0, 20), "x": cc.Float(-5, 5)}

    def fn(p):
        limits = {"weight": p["take"] @ weights - 13, "n": p["n"] - 7}
        return cc.Outcome(-p["take"] @ worth - p["n"] + (p["x"] - 1) ** 2, limits)

    result = search(fn, space, 4_000)
    np.testing.assert_allclose(result.fitness, -127, atol=1e-3)
    assert {name: x.tolist() for name, x in result.best().constraints.items()} == {
        "n": 0,
        "weight": 0,
    }


@pytest.mark.slow
def test_a_branch_that_is_best_only_if_constraints_count():
    space = cc.OneOf({"greedy": cc.Float(-5, 5, shape=2), "modest": cc.Float(-5, 5, shape=2)})

    def fn(p):
        return p.switch({
            "greedy": lambda x: cc.Outcome(jnp.sum(x**2), [4 - x.sum()]),
            "modest": lambda x: cc.Outcome(3 + jnp.sum(x**2), [1 - x.sum()]),
        })  # fmt: skip

    np.testing.assert_allclose(search(fn, space, 3_000).fitness, 3.5, atol=1e-3)


@pytest.mark.slow
def test_with_a_surrogate():
    def fn(x):
        return cc.Outcome(x.sum(), [np.sum(x**2) - 4])

    result = search(fn, BOX, 150, runs=None, jit=False)
    assert result.feasible and result.fitness < -3.98


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.gpu
def test_with_noise_the_recommendation_is_feasible(side):
    def fn(x, key):
        noise = jax.random.normal(jax.random.fold_in(key, x[0].view(jnp.uint32)))
        goal = 2 if side > 0 else 0.5
        return cc.Outcome(jnp.sum((x - goal) ** 2) + 0.3 * noise, [side * (jnp.sum(x**2) - 4)])

    result = search(fn, BOX, 8_000, with_key=True)
    assert result.feasible.all() and (side * (np.sum(result.params**2, axis=1) - 4) <= 0).all()
    assert np.median(np.sum((result.params - 1) ** 2, axis=1)) < 0.02


@pytest.mark.slow
def test_many_dimensions_with_a_low_rank():
    def fn(x):
        return cc.Outcome(jnp.sum(x**2), [10 - x.sum(), 1 - x[0]])

    result = search(fn, cc.Float(shape=100), 15_000, runs=None, covariance="low-rank")
    assert result.feasible and result.fitness < 1 + 81 / 99 + 0.01


@pytest.mark.gpu
def test_an_ask_tell_loop_with_reordered_rows_a_save_and_wrong_shapes(tmp_path):
    opt = cc.CatCMA(BOX, constraints=2)

    def step(state, _):
        population = jax.tree.map(lambda x: x[::-1], opt.ask(state))
        x = population.params
        return opt.restart(opt.tell(state, population, (x**2).sum(1), 1 - x[:, :2])), None

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        state = jax.lax.scan(step, opt.init(0), length=120)[0]
    cc.save(tmp_path, opt, state)
    state = cc.load(tmp_path, opt)
    assert state.feasible
    np.testing.assert_allclose(opt.best(state), [1, 1, 0, 0], atol=5e-3)
    population, fitness = opt.ask(state), np.zeros(8)
    for constraints in (None, np.zeros((8, 3)), np.zeros(8)):
        with pytest.raises(ValueError, match=r"constraints of shape \(8, 2\)"):
            opt.tell(state, population, fitness, constraints)
    with pytest.raises(TypeError, match="real numbers"):
        opt.tell(state, population, fitness, np.zeros((8, 2), bool))
    with pytest.raises(ValueError, match="constraints = 2"):
        cc.load(tmp_path, cc.CatCMA(BOX))


def test_the_gradient_is_given_only_where_no_constraint_moves():
    def minimum(a, b):
        fn = lambda x: cc.Outcome(x**2 + a * x, [b - x])  # noqa: E731
        return cc.minimize(fn, cc.Float(-5, 5), key=0, max_evaluations=300).fitness

    assert jax.grad(minimum)(1.0, 2.0) == pytest.approx(2, abs=1e-3)
    with pytest.raises(TypeError, match="no constraint, bound or where reads"):
        jax.grad(minimum, 1)(1.0, 2.0)


def test_pivots_give_a_regression_and_undo_themselves(x64):
    data = np.random.default_rng(0).normal(size=(30, 4))
    table = start = jnp.asarray(data.T @ data)[..., None]
    for k in (1, 3, 2, 3, -1):
        table = pivoted(table, np.arange(4)[:, None] == k)
    fit, residual, *_ = np.linalg.lstsq(data[:, 1:3], data[:, 0])
    np.testing.assert_allclose(table[:3, 0, 0], [*residual, *fit])
    for k in (1, 2):
        table = pivoted(table, np.arange(4)[:, None] == k)
    np.testing.assert_allclose(table, start)


@pytest.mark.parametrize("count", [7, 50])
def test_ranks_by_two_keys(count):
    first, then = np.random.default_rng(count).integers(3, size=(2, count, 1)).astype("f")
    expected = np.argsort(np.lexsort([then, first], axis=0), axis=0)
    np.testing.assert_array_equal(rank(jnp.asarray(first), jnp.asarray(then)), expected)


def test_a_point_without_a_fitness_does_not_make_earlier_values_forgotten():
    opt = cc.CatCMA(BOX, constraints=1, population_size=4)
    state = opt.init(0)
    for fitness, violation in ((1.0, 2.0), (np.nan, 1.0)):
        constraints = jnp.full((4, 1), violation)
        state = opt.tell(state, opt.ask(state), jnp.full(4, fitness), constraints=constraints)
        assert state.status == cc.Status.RUNNING
