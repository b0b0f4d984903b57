"""Which searches get a surrogate without asking."""

import jax
import jax.numpy as jnp
import pytest

import catcma_jax as cc
from catcma_jax._configuration.arguments import configure_search
from catcma_jax._configuration.components import has_surrogate
from catcma_jax._configuration.default_surrogate import Budget
from catcma_jax._results.state import signature_of
from tests.helpers import PLANE, assert_same


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def is_modelled(result):
    return "surrogate = True" in signature_of(result.state)


@pytest.mark.parametrize("is_front", [False, True])
@pytest.mark.parametrize(
    ("budget", "variables", "arguments", "expected"),
    [
        (Budget(2_000), 40, {}, True),
        (Budget(2_001), 2, {}, False),
        (Budget(100), 41, {}, False),
        (Budget(500, is_compiled=True), 2, {}, True),
        (Budget(501, is_compiled=True), 2, {}, False),
        (Budget(500), 2, {"noisy": True}, True),
        (Budget(501), 2, {"noisy": True}, False),
        (Budget(100), 2, {"population_size": 33}, False),
        (Budget(100), 2, {"variant": "paper"}, False),
        (None, 2, {}, False),
        (None, 2, {"surrogate": True}, True),
    ],
)
def test_the_rule(budget, variables, arguments, expected, is_front):
    _, config = configure_search(cc.Float(shape=variables), arguments, is_front, budget, None)
    assert has_surrogate(config) == expected


def test_a_batch_a_trace_and_a_descent_get_none():
    def search(key=0, **options):
        return cc.minimize(bowl, PLANE, key=key, max_evaluations=60, **options)

    assert not is_modelled(jax.eval_shape(search))
    assert not is_modelled(jax.vmap(search)(jnp.arange(2)))
    assert not is_modelled(search(runs=2))
    _, config = configure_search(PLANE, {"gradient": True}, False, Budget(60, True), None)
    assert not has_surrogate(config)


@pytest.mark.slow
def test_a_small_compiled_search_gets_it_and_a_resumed_one_keeps_its_own(tmp_path):
    def search(budget, folder=None, **options):
        checkpoint = folder and tmp_path / folder
        return cc.minimize(
            bowl, PLANE, key=0, max_evaluations=budget, checkpoint=checkpoint, **options
        )

    small = search(45, "modelled")
    plain = search(45, "plain", surrogate=False)
    assert is_modelled(small) and small.fitness < 1e-3 < plain.fitness
    assert len(small.trials) == small.evaluations
    assert_same(search(600, "modelled").state, search(600, surrogate=True).state)
    assert_same(search(90, "plain").state, search(90, surrogate=False).state)


@pytest.mark.slow
def test_a_plain_optimiser_takes_over_a_state_that_has_one(tmp_path):
    space = cc.Float(-5, 5, shape=5)
    result = cc.minimize(bowl, space, key=0, max_evaluations=30, checkpoint=tmp_path / "search")
    opt = cc.CatCMA(space)
    state = cc.load(tmp_path / "search", opt)
    assert_same(state, result.state)
    for _ in range(8):
        population = opt.ask(state)
        assert len(population.params) == opt.population_size > 30 // result.state.generation
        state = opt.tell(state, population, jax.vmap(bowl)(population.params))
        cc.save(tmp_path / "state", opt, state)
        state = cc.load(tmp_path / "state", opt)
    assert state.best_fitness < min(1e-2, result.fitness)
    with pytest.raises(ValueError, match="expected surrogate = True"):
        cc.CatCMA(space, surrogate=True).ask(opt.init(0))
