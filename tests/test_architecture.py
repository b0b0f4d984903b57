"""The rules of docs/architecture.md, read off the source."""

import ast
import collections
import re

import jax
import pytest

import catcma_jax as cc
from tests.helpers import ROOT

PACKAGE = ROOT / "catcma_jax"
BELOW_THE_CORE = ["_jax_internals", "_interrupts", "_numbers", "_checks"]
BELOW_THE_CORE += ["_kernels", "_distributions", "_space", "_annealing"]
CAPABILITIES = ["_constraints", "_pareto", "_noise", "_surrogate", "_local_search", "_gradients"]
CAPABILITIES += ["_legality"]
ABOVE = ["_configuration", "_workers", "_results", "_ask_tell", "_checkpoint"]
ABOVE += ["_search", "_study", "_minimize"]
LAYERS = [*BELOW_THE_CORE, "_core", *CAPABILITIES, *ABOVE]
MODULES = {path: ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_layers(tree):
    """Those of every import, even one inside a function or only for types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            assert not getattr(node, "level", 0), "imports are absolute"
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "catcma_jax" and name[1:])


def test_imports_run_one_way():
    for path, tree in MODULES.items():
        if (own := layer_of(path)) in LAYERS:
            assert set(imported_layers(tree)) <= set(LAYERS[: LAYERS.index(own) + 1]), path
        else:
            assert not own.startswith("_") or own.startswith("__"), f"{own} is in no layer"


def test_the_core_neither_imports_nor_names_a_capability():
    words = "noisy|noise|surrogate|lagrang|pareto|local.?search|reevaluation"
    core = {path: tree for path, tree in MODULES.items() if layer_of(path) == "_core"}
    assert core
    for path, tree in core.items():
        assert set(imported_layers(tree)) <= {*BELOW_THE_CORE, "_core"}, path
        names = {getattr(x, f, None) for x in ast.walk(tree) for f in ("id", "attr", "name", "arg")}
        assert not [x for x in names if x and re.search(words, x, re.IGNORECASE)], path


def test_capabilities_know_each_other_only_where_two_are_combined():
    pairs = {
        (path.relative_to(PACKAGE).as_posix(), other)
        for path, tree in MODULES.items()
        for other in imported_layers(tree)
        if layer_of(path) in CAPABILITIES and other in CAPABILITIES and other != layer_of(path)
    }
    assert pairs == {
        ("_noise/constrained.py", "_constraints"),
        ("_noise/front.py", "_pareto"),
        ("_surrogate/front.py", "_pareto"),
        ("_surrogate/hypervolume.py", "_pareto"),
    }


@pytest.mark.parametrize("restarts", [None, "fresh", "ipop"])
def test_a_search_carries_no_state_of_a_capability_that_it_does_not_use(restarts):
    def numbers(restarts):
        options = {"key": 0, "max_evaluations": 99, "restarts": restarts}
        result = jax.eval_shape(lambda: cc.minimize(sum, cc.Float(shape=100), **options))
        return sum(x.size for x in jax.tree.leaves(result.state))

    one_gaussian = 100**2 + 5 * 100
    assert one_gaussian < numbers(restarts) < one_gaussian + 100 + 30 < numbers("auto") / 1.9


def test_few_fields_are_untyped_and_no_folder_is_crowded():
    untyped = [
        f"{kind.name}.{field.target.id}"
        for tree in MODULES.values()
        for kind in ast.walk(tree)
        if isinstance(kind, ast.ClassDef)
        for field in kind.body
        if isinstance(field, ast.AnnAssign) and re.search(r"\bAny\b", ast.unparse(field.annotation))
    ]
    assert len(untyped) <= 20, untyped
    files = collections.Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert max(files.values()) <= 15


def test_no_layer_reaches_into_the_private_attributes_of_another():
    defined, used = collections.defaultdict(set), collections.defaultdict(set)
    for path, tree in MODULES.items():
        layer = layer_of(path)
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                is_own = getattr(node.value, "id", None) in ("self", "cls")
                (defined if is_own else used)[layer].add(node.attr)
            elif isinstance(node, ast.FunctionDef):
                defined[layer].add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined[layer].add(node.target.id)
    # Those of named tuples, Optuna, Dask, os and JAX
    foreign = {
        "_init_backend",
        "_replace",
        "_fields",
        "_make",
        "_asdict",
        "_storage",
        "_study_id",
        "_trial_id",
        "_client",
        "_exit",
    }
    for layer, names in used.items():
        private = {name for name in names if re.match("_[^_]", name)}
        assert private - defined[layer] - foreign == set(), layer
