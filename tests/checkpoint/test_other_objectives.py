"""A checkpoint does not resume under another objective, or for another seed."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import catcma_jax as cc
from tests.helpers import PLANE, assert_same, mixed_loss, python_search


def files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@dataclasses.dataclass
class Settings:
    rate: float


class DataSet:
    def __init__(self, rows):
        self.rows = rows


def with_args(path, args, budget):
    return python_search(
        lambda p, *_: mixed_loss(p), args=args, checkpoint=path, max_evaluations=budget
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((np.ones(3),), (np.array([1, 1, 2.0]),)),
        ((1.0, 2.0), (2.0, 1.0)),
        (({"data": "mnist"},), ({"data": "cifar"},)),
        ((), (5,)),
        ((pd.DataFrame({"a": [1], "b": ["x"]}),), (pd.DataFrame({"a": [2], "b": ["x"]}),)),
        ((Settings(0.1),), (Settings(0.2),)),
        ((DataSet(np.ones(2)),), (DataSet(np.zeros(2)),)),
        ((np.sin,), (np.cos,)),
    ],
)
def test_other_args_are_an_error_that_leaves_it_whole_and_says_how_to_go_on(old, new, tmp_path):
    with_args(tmp_path, old, 20)
    before = files(tmp_path)
    with pytest.raises(
        ValueError, match=r"another objective.*new directory.*catcma-objective\.json"
    ):
        with_args(tmp_path, new, 40)
    assert files(tmp_path) == before
    assert with_args(tmp_path, old, 30).evaluations == 30
    (tmp_path / "catcma-objective.json").unlink()
    assert with_args(tmp_path, new, 40).evaluations == 40
    with pytest.raises(ValueError, match="another objective"):
        with_args(tmp_path, old, 50)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ((1.0, logging.getLogger("a")), (1.0, logging.getLogger("b"))),
        ((1.0, None), (1.0, logging.getLogger("b"), print, lambda text: None)),
        (({"n": 1},), ({"log": logging.getLogger("b"), "n": 1},)),
        (([1, 2], np.float32(3)), (np.array([1.0, 2]), jnp.array(3))),
    ],
)
def test_a_new_logger_or_another_spelling_resumes(old, new, tmp_path):
    with_args(tmp_path, old, 20)
    assert with_args(tmp_path, new, 40).trials == python_search(max_evaluations=40).trials


def around(centre):
    return lambda x, *_: jnp.sum((x - centre) ** 2)


def in_a_loop(centre):
    """The number is then a part of the operations, and not of the data."""
    return lambda x: jax.lax.fori_loop(0, 2, lambda i, total: total + (x[i] - centre) ** 2, 0.0)


@pytest.mark.parametrize(
    ("make", "old", "new", "options"),
    [
        (around, np.ones(2), np.array([1, 1.1]), {}),
        (in_a_loop, 1.0, 2.0, {}),
        pytest.param(around, np.ones(2), np.zeros(2), {"with_key": True}, marks=pytest.mark.slow),
        pytest.param(around, np.ones(2), np.zeros(2), {"runs": 3}, marks=pytest.mark.slow),
    ],
)
def test_other_data_in_a_compiled_closure_are_an_error(make, old, new, options, tmp_path):
    options = options | {"key": 0, "checkpoint": tmp_path, "surrogate": False}
    first = cc.minimize(make(old), PLANE, max_evaluations=300, **options)
    before = files(tmp_path)
    for budget in (300, 600):
        with pytest.raises(ValueError, match="another objective"):
            cc.minimize(make(new), PLANE, max_evaluations=budget, **options)
    assert files(tmp_path) == before
    assert_same(cc.minimize(make(old), PLANE, max_evaluations=300, **options).state, first.state)


def test_a_harmless_edit_of_a_compiled_objective_resumes(tmp_path):
    def edited(x):
        offsets = 2 * x - jnp.full(2, 2.0)
        return offsets @ offsets / 4

    options = {"key": 0, "checkpoint": tmp_path}
    first = cc.minimize(around(np.ones(2)), PLANE, max_evaluations=120, **options)
    resumed = cc.minimize(edited, PLANE, max_evaluations=240, **options)
    assert resumed.evaluations == 240 and resumed.fitness < first.fitness


@pytest.mark.slow
def test_so_are_another_limit_and_another_front(tmp_path):
    def limited(x, limit):
        return cc.Outcome(jnp.sum(x**2), limit - x[:1])

    def both(x, centre):
        return jnp.sum(x**2), jnp.sum((x - centre) ** 2)

    for find, fn in ((cc.minimize, limited), (cc.pareto, both)):
        options = {"key": 0, "max_evaluations": 240, "checkpoint": tmp_path / fn.__name__}
        find(fn, PLANE, args=(1.0,), **options)
        with pytest.raises(ValueError, match="another objective"):
            find(fn, PLANE, args=(2.0,), **options)


@pytest.mark.parametrize("jit", [True, False])
def test_a_loop_over_seeds_with_one_directory_is_an_error(jit, tmp_path):
    first = python_search(key=7, checkpoint=tmp_path, jit=jit)
    for key in (8, jax.random.split(jax.random.key(7))[0]):
        with pytest.raises(ValueError, match=r"another key.*directory of its own.*key=7\."):
            python_search(key=key, checkpoint=tmp_path, jit=jit)
    assert_same(
        python_search(key=jax.random.key(7), checkpoint=tmp_path, jit=jit).state, first.state
    )
