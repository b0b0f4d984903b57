"""The searches that are counted. Each is a function of a key, with a loop over generations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

import catcma_jax as cc

SCOPE = "counted_objective"  # which tells the loop over generations from the others
_GENERATIONS = 100


class Case(NamedTuple):
    """A search, and over how many keys it is vmapped: `None` for one key and no `vmap`."""

    search: Callable[[jax.Array], object]
    runs: int | None


def space(floats=10, categoricals=10, integers=0, bounds=()):
    variables = {
        "x": floats and cc.Float(*bounds, shape=floats, init=1.0),
        "c": categoricals and cc.Categorical(10, shape=categoricals),
        "i": integers and cc.Int(0, 9, shape=integers),
    }
    return {name: variable for name, variable in variables.items() if variable}


@jax.named_scope(SCOPE)
def sphere(p):
    """The paper's SphereCOM, with any integers counted as its categories are."""
    return sum(jnp.sum(x**2 if name == "x" else x != 0) for name, x in p.items())


def two_objectives(p):
    return jnp.stack([sphere(p), p["x"][0]])


def ask_and_tell(space, key, *, restart=False, **options):
    is_pareto = "objectives" in options
    opt = (cc.ParetoCatCMA if is_pareto else cc.CatCMA)(space, **options)

    def generation(state, _):
        state = opt.restart(state) if restart else state
        population = opt.ask(state)
        p = population.params
        fitness = jax.vmap(two_objectives if is_pareto else sphere)(p)
        if options.get("gradient"):
            fitness, gradients = jax.vmap(cc.value_and_grad(sphere))(p)
            return opt.tell(state, population, fitness, gradients=gradients), None
        constraints = [1 - p["x"][:, : options["constraints"]]] if "constraints" in options else []
        return opt.tell(state, population, fitness, *constraints), None

    return jax.lax.scan(generation, opt.init(key), length=_GENERATIONS)[0]


def evosax(floats, key):
    from evosax.algorithms import CMA_ES

    solver = CMA_ES(population_size=16, solution=jnp.zeros(floats))
    params = solver.default_params

    def generation(state, key):
        x, state = solver.ask(key, state, params)
        return solver.tell(key, x, jax.vmap(sphere)({"x": x}), state, params)[0], None

    first = solver.init(key, jnp.ones(floats), params)
    return jax.lax.scan(generation, first, jax.random.split(key, _GENERATIONS))[0]


def _steps(space, runs, **options):
    return Case(functools.partial(ask_and_tell, space, **options), runs)


def _one_call(call, fn, runs, **options):
    options |= {"max_evaluations": 10_000, "runs": runs}
    return Case(lambda key: call(fn, space(), key=key, **options), None)


CASES = {
    "default": _steps(space(), 1024),
    "one run": _steps(space(), None),
    "the paper's variant": _steps(space(), 1024, variant="paper"),
    "with restart": _steps(space(), 1024, restart=True),
    "bounds and 5 integers": _steps(space(integers=5, bounds=(-5, 5)), 1024),
    "noisy": _steps(space(), 1024, noisy=True),
    "2 constraints": _steps(space(), 1024, constraints=2),
    "gradients, with restart": _steps(space(), 1024, gradient=True, restart=True),
    "discrete, with restart": _steps(space(0, 10, integers=5), 1024, restart=True),
    "2 objectives": _steps(space(), 64, objectives=2),
    "surrogate": _steps(space(5, 5), 64, surrogate=True),
    "low rank": _steps(space(10_000, 0), None, covariance="low-rank", population_size=256),
    "minimize": _one_call(cc.minimize, sphere, 1024),
    "minimize with gradients": _one_call(cc.minimize, sphere, 1024, gradient=True),
    "minimize with where": _one_call(cc.minimize, sphere, 1024, where=lambda p: 1 - p["x"].sum()),
    "pareto": _one_call(cc.pareto, two_objectives, 64),
}
for _floats, _runs in ((10, 1024), (30, 1024), (100, 64), (300, None)):
    CASES[f"{_floats} floats"] = _steps(space(_floats, 0), _runs, population_size=16)
    CASES[f"evosax, {_floats} floats"] = Case(functools.partial(evosax, _floats), _runs)
