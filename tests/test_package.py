"""The package as a newcomer meets it: importing it, its command, its examples and its manual."""

import ast
import collections
import re
import runpy
import sys

import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import problems
from tests.helpers import ROOT, python

LAYERS = ["_checks", "_kernels", "_distributions", "_space", "_optimiser", "_running"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_importing_starts_nothing_and_a_missing_extra_says_what_to_install():
    code = """
import sys, jax, pytest
sys.modules.update(dict.fromkeys(["optuna", "matplotlib", "tensorstore"]))
before = dict(jax.config.values)
import catcma_jax as cc, catcma_jax.problems, catcma_jax.training
assert not jax._src.xla_bridge._backends
assert all(jax.config.values[name] == value for name, value in before.items())
for extra in ("optuna", "plot"):
    with pytest.raises(ImportError, match=f"pip install.*{extra}"):
        __import__(f"catcma_jax.{extra}")
with pytest.raises(ImportError, match="pip install.*checkpoint"):
    catcma_jax._running.storage.read_arrays(None, {"format_version": 1, "arrays": []})
print("fine")
"""
    assert python("-c", code) == "fine\n"


def test_imports_run_one_way():
    for path in (ROOT / "catcma_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "catcma_jax").parts[0].removesuffix(".py")
        allowed = LAYERS[: LAYERS.index(own) + 1] if own in LAYERS else LAYERS
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("catcma_jax._"):
                assert node.module.split(".")[1] in allowed, path
            elif isinstance(node, ast.ImportFrom) and own in LAYERS:
                assert not node.module.startswith("catcma_jax."), path


def test_no_layer_reaches_into_the_private_attributes_of_another():
    defined, used = collections.defaultdict(set), collections.defaultdict(set)
    for path in (ROOT / "catcma_jax").rglob("*.py"):
        layer = path.relative_to(ROOT / "catcma_jax").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute):
                is_own = getattr(node.value, "id", None) in ("self", "cls")
                (defined if is_own else used)[layer].add(node.attr)
            elif isinstance(node, ast.FunctionDef):
                defined[layer].add(node.name)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined[layer].add(node.target.id)
    foreign = {"_replace", "_fields", "_make", "_asdict", "_storage", "_study_id"}  # not ours
    for layer, names in used.items():
        private = {name for name in names if re.match("_[^_]", name)}
        assert private - defined[layer] - foreign == set(), layer


def test_the_problems_are_the_papers(x64):
    point = {"x": np.array([1.0, 1.0, 2.0]), "c": np.array([0, 2, 0])}
    assert problems.sphere_com(3).fn(point) == 6 + 1
    assert problems.rosenbrock_clo(3).fn(point) == 100 + 2
    assert problems.mc_proximity(3).fn(point) == pytest.approx(5 + 1 / 9 + 2 / 3)


def test_the_command():
    output = python("-m", "catcma_jax", "--size", "3", "--runs", "4")
    assert len(re.findall(r"100%", output)) == 3


EXAMPLES = {
    "start": ([], r"n = 7"),
    "seeds": ([], r"Wrote seeds.png"),
    "sweep": ([], r"median best value \d.\de-"),
    "architecture": ([], r"teacher: (.*)\nfound:   \1"),
    "pressure_vessel": ([], r"cost 6059.71"),
    "error_and_size": (["--trials", "60"], r"\d+ weights, error 0.0[0-4]"),
    "optuna_study": ([], r"accuracy 0.9[7-9]"),
    "photograph": (["--trials", "30", "--seeds", "1"], r"mean +2\d\.\d+ +\d"),
    "control": ([], r"The last plan wins on 1[4-6] of 16"),
    "policy": (["--seeds", "2", "--generations", "40"], r"seed 1: \w+, return [1-5]\d\d"),
    "optimisers": ([], r"Branch\('(adam|sgd)'"),
    "dask_cluster": ([], r"accuracy 0.9[6-9]"),
}
LONG = dict.fromkeys(["seeds", "control"], pytest.mark.optimised)


@pytest.mark.parametrize("name", [pytest.param(x, marks=LONG.get(x, ())) for x in EXAMPLES])
def test_an_example(name, tmp_path, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    if name == "policy" and sys.version_info >= (3, 12):
        pytest.importorskip("gymnax")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https)([^)#\s]+)(?:#[\w-]+)?\)", prose):
        assert (page.parent / link).exists(), link


def test_the_reference_has_every_public_name():
    from catcma_jax import optuna, plot, training

    text = (ROOT / "docs/reference.md").read_text()
    names = [name for module in (cc, optuna, plot, problems, training) for name in module.__all__]
    for kind in (
        cc.CatCMA,
        cc.ParetoCatCMA,
        cc.State,
        cc.Result,
        cc.Front,
        cc.Choice,
        cc.Branch,
        cc.Status,
    ):
        names += [name for name in vars(kind) if not name.startswith(("_", "tree_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
