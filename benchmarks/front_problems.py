"""Published problems with mixed variables and two or three objectives, and their best known fronts.

They are those of SBArchOpt (Bussemaker, 2023) and of COCO's bbob-biobj-mixint (Tušar et al., 2019).
"""

import contextlib
import functools
import importlib
import io
import re
from collections.abc import Callable
from typing import NamedTuple

import moocore
import numpy as np

import catcma_jax as cc
from benchmarks.common import output

TUNING = [
    *("md_mo.MDMOGoldstein", "md_mo.MDMORosenbrock", "md_mo.MDZDT1Small"),
    *("constrained.MDWeldedBeam", "constrained.MDCarside"),
    *("hierarchical.MOHierarchicalGoldstein", "hierarchical.HierZDT1"),
    *("hidden_constraints.MDMOMueller08", "gnc.GNCNoActType"),
    *("bbob.f2_i2_d5", "bbob.f28_i2_d10", "bbob.f47_i2_d5"),
]
HELD_OUT = [
    *("md_mo.MDMOHimmelblau", "md_mo.MDZDT1Mid", "constrained.MDOSY"),
    *("hierarchical.MOHierarchicalRosenbrock", "hierarchical.HierZDT1Large"),
    *("hierarchical.HierCarside", "hidden_constraints.MDCarsideHC", "gnc.MDGNCNoActNr"),
    *("bbob.f1_i1_d10", "bbob.f13_i1_d5", "bbob.f37_i1_d5", "bbob.f54_i1_d10"),
]
_REFERENCE = 1.1  # in each objective, where the best known front reaches from 0 to 1
_LONG_SEARCH = 20_000


class Variable(NamedTuple):
    """`kind` is "real", "integer" or "choice". The choices are the numbers from 0 to `high`."""

    kind: str
    low: float
    high: float


class Problem(NamedTuple):
    """`evaluate` takes a value for each variable, and gives the objectives and the constraints."""

    name: str
    variables: list[Variable]
    objectives: int
    constraints: int
    evaluate: Callable

    def space(self):
        def declared(variable):
            if variable.kind == "choice":
                return cc.Categorical(variable.high + 1)
            return (cc.Float if variable.kind == "real" else cc.Int)(variable.low, variable.high)

        return list(map(declared, self.variables))

    def outcome(self, x):
        fitness, constraints = self.evaluate(x)
        return cc.Outcome(fitness, constraints if self.constraints else None)

    def share_of_the_best(self, values):
        """The hypervolume of `(count, M)` feasible values, over that of the best known front."""
        best = _best_front(self.name)
        ideal = best.min(axis=0)
        extent = best.max(axis=0) - ideal

        def volume(values):
            scaled = (np.reshape(values, (-1, self.objectives)) - ideal) / extent
            inside = scaled[(scaled < _REFERENCE).all(axis=1)]
            return moocore.hypervolume(inside, ref=_REFERENCE) if len(inside) else 0.0

        return volume(values) / volume(best)


@functools.cache
def load(name):
    """The problem of one of the names above."""
    module, own_name = name.split(".")
    return _from_coco(name) if module == "bbob" else _from_sb_arch_opt(name, module, own_name)


def _from_sb_arch_opt(name, module, class_name):
    from pymoo.core.variable import Choice, Real

    with contextlib.redirect_stdout(io.StringIO()):
        source = getattr(importlib.import_module(f"sb_arch_opt.problems.{module}"), class_name)()

    def variable(v):
        if isinstance(v, Choice):
            return Variable("choice", 0, len(v.options) - 1)
        return Variable("real" if isinstance(v, Real) else "integer", *v.bounds)

    def evaluate(x):
        out = source.evaluate(np.array([x], float), return_as_dictionary=True)
        return out["F"][0].tolist(), out["G"][0].tolist() if source.n_ieq_constr else []

    variables = list(map(variable, source.des_vars))
    return Problem(name, variables, source.n_obj, source.n_ieq_constr, evaluate)


def _from_coco(name):
    import cocoex

    function, instance, dimension = map(int, re.findall(r"\d+", name))
    suite = cocoex.Suite("bbob-biobj-mixint", "", f"dimensions:{dimension}")
    source = suite.get_problem_by_function_dimension_instance(function, dimension, instance)
    bounds = zip(source.lower_bounds.tolist(), source.upper_bounds.tolist(), strict=True)
    variables = [
        Variable("integer", int(low), int(high))
        if index < source.number_of_integer_variables
        else Variable("real", low, high)
        for index, (low, high) in enumerate(bounds)
    ]
    return Problem(name, variables, 2, 0, lambda x: (source(np.array(x, float)).tolist(), []))


@functools.cache
def _best_front(name):
    """The `(count, M)` values that a long search finds. They are kept among the results."""
    path = output(f"best_front_{name}.npy")
    if not path.exists():
        problem = load(name)
        options = {"max_evaluations": _LONG_SEARCH, "jit": False, "progress": False}
        front = cc.pareto(
            problem.outcome, problem.space(), key=0, constraints=problem.constraints, **options
        )
        np.save(path, front.fitness)
    return np.load(path)
