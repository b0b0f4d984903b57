"""Whether the default device gives the results that the CPU does.

Two devices round differently, so their searches part after a while. A check therefore asks that the
first generations agree, and that the whole search solves its problem on both. Each returns a text
with its figures, or raises `AssertionError`.
"""

import functools
import os
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import catcma_jax as cc
from benchmarks.accelerator.schedule import Case
from benchmarks.common import versions
from tests.reference import largest_error

RUNS = 8
MIXED = {"x": cc.Float(-5, 5, shape=4), "n": cc.Int(0, 9), "c": cc.Categorical(5, shape=2)}
BOX = cc.Float(-5, 5, shape=3)
TREE = cc.OneOf({"poor": cc.Float(-5, 5, shape=2), "good": BOX})


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def mixed_bowl(p):
    return bowl(p["x"]) + abs(p["n"] - 3) + jnp.sum(p["c"] != 2)


def mixed_ellipsoid(p):
    """Rotated, with a condition of about 1e4, which a product in low precision would spoil."""
    reals = jnp.sum((4.0 ** jnp.arange(4) * jnp.cumsum(p["x"] - 1)) ** 2)
    return reals + abs(p["n"] - 3) + jnp.sum(p["c"] != 2)


def noisy_bowl(x, key):
    own_key = jax.random.fold_in(key, jnp.round(1000 * x[0]).astype(jnp.int32))
    return bowl(x) + 0.1 * jax.random.normal(own_key)


def constrained_bowl(x):
    """Its least feasible value is 0, where both constraints bind."""
    return cc.Outcome(bowl(x) - 2, constraints=x[:2])


def tree(branch):
    return branch.switch({"poor": lambda x: 1 + bowl(x), "good": bowl})


def four_of_twenty(take):
    """The last four are the best, and give 0."""
    count = take.sum()
    return cc.Outcome(70 - jnp.sum(take * jnp.arange(20.0)), constraints=[count - 4, 4 - count])


class Kind(NamedTuple):
    """A kind of search, on a problem whose least value is 0.

    Attributes:
        fn: The objective, and `space` its space.
        options: Further arguments of `minimize`.
        budget: The evaluations of a whole search, and `tolerance` the median value that it reaches.
        agrees_for: How many evaluations two devices go on giving the same best value for.
        true_value: Of a point, if `fn` has noise.
    """

    fn: Callable
    space: object
    options: dict
    budget: int = 6_000
    tolerance: float = 1e-6
    agrees_for: int = 50
    true_value: Callable | None = None


KINDS = {
    "the default": Kind(mixed_ellipsoid, MIXED, {}),
    "the paper's variant": Kind(mixed_ellipsoid, MIXED, {"variant": "paper"}),
    "reals alone": Kind(bowl, cc.Float(shape=30), {}),
    "gradients": Kind(mixed_ellipsoid, MIXED, {"gradient": True}, 1_500, agrees_for=20),
    "low rank": Kind(mixed_bowl, MIXED, {"covariance": "low-rank"}),
    "diagonal": Kind(mixed_bowl, MIXED, {"covariance": "diagonal"}),
    "noise": Kind(noisy_bowl, BOX, {"with_key": True}, tolerance=0.01, true_value=bowl),
    "constraints": Kind(constrained_bowl, BOX, {}, tolerance=1e-4, agrees_for=14),
    "OneOf": Kind(tree, TREE, {}),
    "the discrete search": Kind(four_of_twenty, cc.Categorical(2, shape=20), {}, agrees_for=12),
    "the surrogate": Kind(bowl, BOX, {"surrogate": True}, 90, tolerance=1e-3, agrees_for=6),
}


def on_both(function):
    """The NumPy results of `function()` on the default device, and on the CPU."""
    results = []
    for device in (jax.devices()[0], jax.devices("cpu")[0]):
        with jax.default_device(device):
            result = function()
        assert all(x.devices() == {device} for x in result), f"It did not run on {device}."
        results.append([np.asarray(x) for x in result])
    return results


def compared(search, tolerance):
    """Check a function that gives `(runs,)` values: after a few generations, and at the end."""
    (early, final), (early_on_cpu, final_on_cpu) = on_both(search)
    # One rank that rounding has changed sends a run another way, so a few runs may differ.
    difference = np.median(np.abs(early - early_on_cpu) / (np.abs(early_on_cpu) + 1e-6))
    errors = np.median(np.abs(final)), np.median(np.abs(final_on_cpu))
    found = "differs by {:.1g} at first; ends at {:.1g}, and {:.1g} on the CPU"
    found = found.format(difference, *errors)
    assert difference < 1e-3, found
    assert all(error <= tolerance for error in errors), found
    return found


def equations(variant, n):
    with jax.enable_x64(True):
        error = largest_error(variant, n)
    assert error < 1e-10, f"The relative error is {error:.1g}."
    return f"within {error:.1g} of NumPy for 80 generations, in float64"


def whole_search(name):
    kind = KINDS[name]
    options = {"key": 0, "runs": RUNS, "progress": False} | kind.options

    def search():
        early = cc.minimize(kind.fn, kind.space, max_evaluations=kind.agrees_for, **options)
        final = cc.minimize(kind.fn, kind.space, max_evaluations=kind.budget, **options)
        assert np.all(final.feasible), "A run ended infeasible."
        if kind.true_value:
            return early.fitness, jax.vmap(kind.true_value)(final.params)
        return early.fitness, final.fitness

    return compared(search, kind.tolerance)


def front(early, budget, tolerance, **options):
    def both(x):
        return jnp.sum(x**2), bowl(x)

    def distance_from_the_true_front(budget):
        """Of each run's median point. There, the distances to the two centres sum to √3."""
        settings = {"key": 0, "max_evaluations": budget, "runs": RUNS, "progress": False}
        found = cc.pareto(both, BOX, **settings, **options)
        excess = jnp.sqrt(found.fitness).sum(axis=-1) / np.sqrt(3) - 1
        return jnp.nanmedian(jnp.where(found.valid, excess, jnp.nan), axis=1)

    return compared(lambda: list(map(distance_from_the_true_front, (early, budget))), tolerance)


def own_loop():
    opt = cc.CatCMA(MIXED)

    def generation(state, _):
        state = opt.restart(state)
        population = opt.ask(state)
        state = opt.tell(state, population, jax.vmap(mixed_ellipsoid)(population.params))
        return state, state.best_fitness

    def one_run(seed):
        best = jax.lax.scan(generation, opt.init(seed), length=600)[1]
        return best[4], best[-1]

    return compared(lambda: jax.jit(jax.vmap(one_run))(jnp.arange(RUNS)), 1e-6)


def checkpoint():
    options = {"key": 0, "surrogate": False, "progress": False}
    search = functools.partial(cc.minimize, mixed_ellipsoid, MIXED, **options)
    with tempfile.TemporaryDirectory() as folder:
        search(max_evaluations=200, checkpoint=folder)
        resumed = search(max_evaluations=400, checkpoint=folder)
        jax.tree.map(
            np.testing.assert_array_equal, resumed.state, search(max_evaluations=400).state
        )
        with jax.default_device(jax.devices("cpu")[0]):
            final = search(max_evaluations=6_000, checkpoint=folder)
    assert final.fitness < 1e-6, f"Resumed on the CPU, it ends at {final.fitness:.1g}."
    return f"resumes with the same bits; goes on to {final.fitness:.1g} on the CPU"


def bowl_in_a_worker(x, key):
    value = bowl(jnp.asarray(x)) + 0 * jax.random.normal(key)
    return cc.Outcome(value, aux={"platform": next(iter(value.devices())).platform})


def workers():
    held = jnp.ones(1_000_000)  # this process has the device open, as a user's would
    options = {"jit": False, "with_key": True, "noisy": False, "surrogate": False}
    result = cc.minimize(bowl_in_a_worker, BOX, key=0, max_evaluations=400, workers=2, **options)
    platforms = {row["aux.platform"] for row in result.trials}
    assert platforms == {jax.default_backend()}, f"The workers computed on {platforms}."
    for row in result.trials:
        expected = np.sum((np.array(row["params.x"]) - 1) ** 2)
        np.testing.assert_allclose(row["fitness"], expected, rtol=1e-3, atol=1e-6)
    assert result.fitness < 1e-4 and held.sum() == len(held)
    return f"ends at {result.fitness:.1g}, with workers that compute on the {platforms.pop()}"


DEVICE = Case("device", "the device", versions)
FAULTS = [
    Case("checks", "made to crash", os.abort),
    Case("checks", "made to hang", functools.partial(time.sleep, 3_600), limit=5),
]


def cases():
    named = {
        "the paper's equations": functools.partial(equations, "paper", 5),
        "the same in 130 dimensions": functools.partial(equations, "paper", 130),
        **{f"minimize: {name}": functools.partial(whole_search, name) for name in KINDS},
        "pareto": functools.partial(front, 60, 6_000, 0.01),
        "pareto: noise": functools.partial(front, 60, 6_000, 0.01, noisy=True),
        "pareto: the surrogate": functools.partial(front, 6, 100, 0.02, surrogate=True),
        "ask, tell and restart under vmap": own_loop,
        "a checkpoint": checkpoint,
        "jit=False with workers": workers,
    }
    return [Case("checks", name, check) for name, check in named.items()]
