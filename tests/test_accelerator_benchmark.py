"""`python -m benchmarks.accelerator`, which has to work first time on the rare day of a GPU."""

import functools
import json
import os
import time

import psutil
import pytest

from benchmarks.accelerator import checks
from benchmarks.accelerator.schedule import Case, Limits, run_cases
from tests.helpers import start_python
from tests.timed_cases import busy, hangs_when_timed, raises, watches


def endings_of(cases, limits):
    endings = []
    run_cases([Case("section", *case) for case in cases.items()], limits, endings.append)
    return {ending.case.name: ending for ending in endings}


def test_a_case_that_crashes_hangs_or_raises_loses_no_other():
    before = set(psutil.Process().children())
    cases = {
        "crashes": functools.partial(os._exit, 3),
        "hangs": functools.partial(time.sleep, 600),
        "raises": raises,
        "hangs when timed": hangs_when_timed,
        "is well": os.getpid,
    }
    endings = endings_of(cases, Limits(2, seconds=200, case_seconds=5, timing_seconds=0.5))
    statuses = [endings[name].status for name in cases]
    assert statuses == ["crashed", "hung", "failed", "hung", "ok"]
    assert "code 3" in endings["crashes"].value and endings["raises"].value == "KeyError: 'mine'"
    left = set(psutil.Process().children()) - before
    assert not [x for x in left if "resource_tracker" not in " ".join(x.cmdline())]


def test_a_case_is_timed_in_its_turn_while_the_others_are_suspended(tmp_path):
    cases = {
        "first": functools.partial(watches, tmp_path),
        "compiling": functools.partial(busy, tmp_path),
    }
    endings = endings_of(cases, Limits(2, seconds=200, case_seconds=100))
    assert list(endings) == ["first", "compiling"]
    assert (endings["first"].value, endings["compiling"].value) == ("stopped", "timed")


def test_the_cases_that_there_is_no_time_for_are_named():
    cases = {"hangs": functools.partial(time.sleep, 600), "waits": os.getpid}
    endings = endings_of(cases, Limits(1, seconds=0.5, case_seconds=100))
    assert [ending.status for ending in endings.values()] == ["not reached"] * 2


@pytest.mark.parametrize(
    ("on_the_device", "is_right"),
    [(([2.0], [0.0]), True), (([2.1], [0.0]), False), (([2.0], [0.1]), False)],
)
def test_a_check_fails_if_the_device_differs_or_does_not_solve(on_the_device, is_right):
    results = iter([on_the_device, ([2.0], [0.0])])

    def search():
        return [checks.jnp.array(x) for x in next(results)]

    if is_right:
        assert "differs by 0 at first" in checks.compared(search, 1e-6)
    else:
        with pytest.raises(AssertionError, match="on the CPU"):
            checks.compared(search, 1e-6)


@pytest.mark.slow
def test_the_command_writes_each_section_and_ends_with_its_tables(tmp_path):
    only = "checks: a checkpoint", "checks: pareto: the surrogate"
    only += "speed: a network", "vmap: as it is", "search: 10 bounded"
    options = "--quick", "--faults", "--seconds", 380, "--output", tmp_path
    process = start_python("-m", "benchmarks.accelerator", *only, *options)
    output, errors = process.communicate(timeout=400)
    records = json.loads((tmp_path / "accelerator.json").read_text())
    faults = {x["name"]: x["status"] for x in records if x["status"] != "ok"}
    assert faults == {"made to crash": "crashed", "made to hang": "hung"}, errors
    assert (len(records), process.returncode) == (9, 1)
    assert output.endswith((tmp_path / "accelerator.md").read_text())
    assert "× cmaes.CatCMA" in output and "× as it is" in output
    assert (tmp_path / "accelerator.png").exists()
