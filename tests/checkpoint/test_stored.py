"""Checkpoints of format 2 that hold what a plain search lacks. The samples are never rewritten."""

import json
import shutil

import jax
import numpy as np
import pytest

import catcma_jax as cc
from tests.helpers import ROOT

TREE = cc.OneOf({"few": cc.Float(-5, 5, shape=2), "many": cc.Float(-5, 5, shape=6)})
PLAIN = {"x": cc.Float(-5, 5, shape=2), "c": cc.Categorical(3)}


def noisy_branches(shift=0.0, **options):
    def fn(p, key):
        x = p.switch({"few": lambda x: x + 3, "many": lambda x: x[:2]})
        return cc.Outcome(x @ x + 0.1 * jax.random.normal(key) + shift, 1 - x[:1])

    return cc.minimize(fn, TREE, key=0, with_key=True, covariance="low-rank", **options)


def front(shift=0.0, **options):
    def fn(p):
        values = [p["x"] @ p["x"], np.sum((p["x"] - 2) ** 2) + p["c"]]
        return cc.Outcome(np.add(values, shift), [1 - p["x"][0]])

    return cc.pareto(fn, PLAIN, key=0, jit=False, front_size=8, **options)


@pytest.mark.parametrize("search", [noisy_branches, front])
def test_it_opens_whole_and_goes_on(search, tmp_path):
    sample = ROOT / "tests/data" / f"checkpoint-2-{search.__name__}"
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    expected = json.loads((sample / "expected.json").read_text())
    # A search that began anew would have shifted values.
    stored = search(100.0, checkpoint=tmp_path, max_evaluations=expected["evaluations"])
    assert stored.state.generation == expected["generation"]
    assert stored.fitness.tolist() == expected["fitness"]
    assert stored.constraints.tolist() == expected["constraints"]
    longer = search(checkpoint=tmp_path, max_evaluations=1_000)
    assert longer.state.generation > 5 * expected["generation"]
    assert longer.constraints.max() <= 0
    assert longer.fitness.min() < min(1.5, stored.fitness.min())
