"""CatCMA in JAX: minimise a black box over real, integer and categorical variables.

>>> import catcma_jax as cc
>>> space = {"x": cc.Float(-5, 5), "n": cc.Int(1, 9), "unit": cc.Categorical(["m", "s"])}
>>> def loss(p):
...     return (p["x"] - 1) ** 2 + abs(p["n"] - 7) + (p["unit"] != "s")
>>> best = cc.minimize(loss, space, key=0, max_evaluations=1_000).params
>>> round(float(best["x"]), 2), int(best["n"]), best["unit"].name
(1.0, 7, 's')
"""

from catcma_jax._ask_tell.derivatives import value_and_grad
from catcma_jax._ask_tell.optimiser import CatCMA
from catcma_jax._ask_tell.pareto import ParetoCatCMA
from catcma_jax._checkpoint.states import load, save
from catcma_jax._core.outcome import Outcome
from catcma_jax._core.termination import Status
from catcma_jax._minimize.minimize import minimize
from catcma_jax._minimize.pareto import pareto
from catcma_jax._results.front import Front
from catcma_jax._results.result import Result
from catcma_jax._results.state import Population, State
from catcma_jax._space.arrangements.permutation import Permutation
from catcma_jax._space.arrangements.subset import Subset
from catcma_jax._space.branches import Branch, OneOf
from catcma_jax._space.choice import Choice
from catcma_jax._space.listed import Categorical, Ordinal
from catcma_jax._space.ranges import Float, Int
from catcma_jax._study.study import Study, Trial

__version__ = "0.4.0"

__all__ = [
    "Branch",
    "CatCMA",
    "Categorical",
    "Choice",
    "Float",
    "Front",
    "Int",
    "OneOf",
    "Ordinal",
    "Outcome",
    "ParetoCatCMA",
    "Permutation",
    "Population",
    "Result",
    "State",
    "Status",
    "Study",
    "Subset",
    "Trial",
    "load",
    "minimize",
    "pareto",
    "save",
    "value_and_grad",
]
