"""The worked examples of docs/contributing.md, applied to a copy of the package."""

import re
import shutil

import pytest

from tests.helpers import ROOT, python

GUIDE = (ROOT / "docs/contributing.md").read_text()
_, OF_A_RANKER, OF_A_VARIABLE = GUIDE.split("\n## Example: ")

# It follows the guide's own search, and uses its names.
CHECKS = """
import pathlib
import jax
import numpy as np
from catcma_jax._results.state import to_run

def ranker(state):
    return to_run(state, lanes=False).ranker

assert pathlib.Path(cc.__file__).is_relative_to(pathlib.Path.cwd())
assert type(ranker(result.state)).__name__ == "PlateauRanker"
visited = ranker(result.state).visited
assert visited.shape == (16, 3) and len(np.unique(visited, axis=0)) == 16

cc.minimize(plateau, space, max_evaluations=50, checkpoint="search", **options)
assert np.any(ranker(cc.load("search", cc.CatCMA(space))).visited != 1_000)  # its first value
assert '"ranker-visited"' in next(pathlib.Path("search").glob("*/manifest.json")).read_text()
resumed = cc.minimize(plateau, space, max_evaluations=200, checkpoint="search", **options)
jax.tree.map(np.testing.assert_array_equal, resumed.state, result.state)
"""


STUDY = """
options = {"start": {"staff": [6] * 5}, "where": lambda p: 1 - p["staff"], "surrogate": False}
study = cc.Study(space, key=0, **options)
for _ in range(40):
    trial = study.ask()
    assert trial.params["staff"].sum() == 30 and trial.params["staff"].min() > 0
    study.tell(trial, waiting(trial.params))
assert study.result.fitness < study.result.trials[0]["fitness"]
"""


def applied(example, folder):
    """Copy the package to a folder, change it as an example says, and return its trial."""
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "catcma_jax", folder / "catcma_jax", ignore=caches)
    new, changed = (folder / name for name in re.findall(r"`(catcma_jax/\S+\.py)`", example))
    assert not new.exists()
    module, trial = re.findall(r"```python\n(.*?)```", example, re.DOTALL)
    new.write_text(module)
    source = changed.read_text()
    for context, addition in re.findall(r"```diff\n (.*\n)\+(.*\n)```", example):
        assert source.count(context) == 1, context
        source = source.replace(context, context + addition)
    changed.write_text(source)
    return trial


def runs_that_left(output):
    return int(re.fullmatch(r"(\d+) of 16 runs left the plateau\n", output)[1])


@pytest.mark.slow
def test_the_guides_ranker_crosses_a_plateau_under_runs_and_survives_a_checkpoint(tmp_path):
    trial = applied(OF_A_RANKER, tmp_path)
    assert (
        runs_that_left(python("-c", trial + CHECKS, cwd=tmp_path, PYTHONPATH=str(tmp_path))) >= 14
    )
    assert runs_that_left(python("-c", trial)) <= 2


@pytest.mark.slow
def test_the_guides_variable_takes_one_file_and_one_line_and_works_compiled_and_in_a_study(
    tmp_path,
):
    assert OF_A_VARIABLE.count("\n+") == 1
    trial = applied(OF_A_VARIABLE, tmp_path)
    python("-c", trial + STUDY, cwd=tmp_path, PYTHONPATH=str(tmp_path))
