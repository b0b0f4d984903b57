"""The package as a newcomer meets it: importing it, its command, its examples and its manual."""

import re
import runpy
import sys

import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax import problems
from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DECIMAL = r"\d+\.\d+"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """Those of its headings, as GitHub and the built site spell them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}


def decimals(text):
    return [float(x) for x in re.findall(DECIMAL, text)]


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
    catcma_jax._checkpoint.storage.read_arrays(None, {"format_version": 1, "arrays": []})
print("fine")
"""
    assert python("-c", code) == "fine\n"


def test_the_problems_are_the_papers(x64):
    point = {"x": np.array([1.0, 1.0, 2.0]), "c": np.array([0, 2, 0])}
    assert problems.sphere_com(3).fn(point) == 6 + 1
    assert problems.rosenbrock_clo(3).fn(point) == 100 + 2
    assert problems.mc_proximity(3).fn(point) == pytest.approx(5 + 1 / 9 + 2 / 3)


@pytest.mark.slow
def test_the_command():
    output = python("-m", "catcma_jax", "--size", "3", "--runs", "4")
    assert len(re.findall(r"100%", output)) == 3


EXAMPLES = {
    "start": ([], r"n = 7"),
    "seeds": ([], r"Wrote seeds.png"),
    "spectra": (["--spectra", "12"], r"([7-9]\d|100)% of 12 fits are at least as good"),
    "sweep": ([], r"median best value \d.\de-"),
    "architecture": ([], r"teacher: (.*)\nfound:   \1"),
    "pressure_vessel": ([], r"cost 6059.71"),
    "error_and_size": (["--trials", "60"], r"\d+ weights, error 0.0[0-4]"),
    "features": ([], r"searched: error 0.2[0-7]"),
    "bit_widths": ([], r"searched .* accuracy 0.9"),
    "laboratory": ([], r"best yield (8[5-9]|90)\.\d%"),
    "optuna_study": ([], r"accuracy 0.9[7-9]"),
    "photograph": (["--trials", "30", "--seeds", "1"], r"mean +(1[89]|2\d)\.\d+ +\d"),
    "control": ([], r"The last plan wins on 1[4-6] of 16"),
    "policy": (["--seeds", "2", "--generations", "40"], r"seed 1: \w+, return [1-5]\d\d"),
    "optimisers": ([], r"Branch\('(adam|sgd)'"),
    "dask_cluster": ([], r"accuracy 0.9[6-9]"),
}
MARKS = {
    "start": [],
    "seeds": [pytest.mark.slow, pytest.mark.optimised],
    "control": [pytest.mark.slow, pytest.mark.optimised],
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=MARKS.get(name, pytest.mark.slow)) for name in EXAMPLES]
)
def test_an_example(name, tmp_path, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    if name == "policy" and sys.version_info >= (3, 12):
        pytest.importorskip("gymnax")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.versions if page == PAGES[0] else pytest.mark.slow)
        for page in PAGES
        if blocks(page, "python") and page.name != "contributing.md"  # which changes the package
    ],
    ids=lambda page: page.name,
)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    shown = "".join(blocks(page, "text"))
    assert shown or page.name != "README.md"
    printed = "".join(capsys.readouterr().out.splitlines(keepends=True)[: shown.count("\n")])
    assert re.sub(DECIMAL, "#", printed) == re.sub(DECIMAL, "#", shown)
    # Another version of JAX rounds differently, and its search ends at a slightly different point.
    assert decimals(printed) == pytest.approx(decimals(shown), rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https)([^)#\s]*)(?:#([^)]+))?\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_rows_of_each_table_are_whole(page):
    for table in re.findall(r"(?:^\|.*\n)+", prose(page), re.MULTILINE):
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1, table


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"^\| \[.*?\]\(docs/([\w.]+)\)", prose(PAGES[0]), re.MULTILINE))
    assert listed == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_changelog_begins_with_this_version():
    assert re.findall(r"^## (\S+)", prose(ROOT / "docs/changelog.md"), re.M)[0] == cc.__version__


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert set(cc.__all__) <= set(re.findall(r"auto(?:class|function):: (\w+)", text))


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
        cc.Study,
    ):
        names += [name for name in vars(kind) if not name.startswith(("_", "tree_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
