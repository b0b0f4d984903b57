import copy
import datetime
import heapq
import itertools
import math
import pickle
import sqlite3
import warnings

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from catcma_jax.optuna import CatCMASampler
from tests.helpers import ROOT, assert_same, output_of, start_python

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnSuite(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return CatCMASampler


def mixed(trial):
    return (
        (trial.suggest_float("x", -5, 5) - 1) ** 2
        + (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 2) ** 2
        + abs(trial.suggest_float("share", 0.1, 0.9, step=0.1) - 0.7)
        + abs(trial.suggest_int("even", 0, 20, step=2) - 14)
        + abs(math.log(trial.suggest_int("width", 1, 100, log=True) / 8))
        + (trial.suggest_categorical("kind", [None, "a", 2.5, True]) is not None)
    )


def open_study(path=None, sampler=None, **options):
    storage = path and f"sqlite:///{path}"
    sampler = sampler or CatCMASampler(seed=0)
    return optuna.create_study(
        storage=storage, study_name="s", sampler=sampler, load_if_exists=True, **options
    )


@pytest.mark.slow
def test_a_study_resumed_a_dozen_times_is_the_unbroken_one(tmp_path):
    unbroken = open_study()
    unbroken.optimize(mixed, n_trials=13 * 13)
    for part in range(13):
        study = open_study(tmp_path / "s.db", CatCMASampler(seed=part))
        study.optimize(mixed, n_trials=13)
    assert [t.params for t in study.trials] == [t.params for t in unbroken.trials]
    assert study.best_value < 1e-3


@pytest.mark.slow
def test_two_processes_lose_no_trial(tmp_path):
    study = open_study(tmp_path / "s.db")
    code = (
        "import sys; from tests.test_optuna import *; open_study(sys.argv[1]).optimize(mixed, 100)"
    )
    output_of(*(start_python("-c", code, tmp_path / "s.db") for _ in range(2)))
    assert [t.state for t in study.trials] == [TrialState.COMPLETE] * 200
    assert study.best_value < 0.01
    study.optimize(mixed, n_trials=1)
    run = study.sampler._replay.ledger.by_run[0]
    assert run.spent == 200 and 6 * run.told + len(run.arrived) == 200


@pytest.mark.slow
def test_maximising_in_threads_with_every_kind_of_trial():
    def objective(trial):
        value = mixed(trial)
        if trial.params["kind"] == "a":
            value += trial.suggest_float("conditional", 0, 1)
        if trial.params["x"] < -2:
            raise ArithmeticError
        trial.report(-value, step=0)
        if value > 12:
            raise optuna.TrialPruned
        return -value

    study = open_study(direction="maximize")
    study.enqueue_trial({"x": 0.0, "even": 14, "width": 8, "kind": None, "rate": 0.1})
    study.enqueue_trial({"x": 9.0})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(objective, n_trials=250, n_jobs=2, catch=ArithmeticError)
    assert {t.state for t in study.trials} == {
        TrialState.COMPLETE,
        TrialState.PRUNED,
        TrialState.FAIL,
    }
    assert study.best_value > -0.01
    assert pickle.loads(pickle.dumps(study)).ask().suggest_float("x", -5, 5) <= 5


@pytest.mark.parametrize(
    "suggest",
    [
        lambda t, name: t.suggest_float(name, -1e6, 1e6) / 1e6,
        lambda t, name: t.suggest_int(name, -100, 100),
        lambda t, name: t.suggest_categorical(name, list(range(6))),
    ],
    ids=["floats", "integers", "categories"],
)
@pytest.mark.slow
def test_each_kind_alone_converges(suggest):
    study = open_study(sampler=CatCMASampler(seed=0, surrogate=False))
    study.optimize(lambda t: sum((suggest(t, name) - 1) ** 2 for name in "abcde"), n_trials=500)
    assert study.best_value < 1e-6


def test_format_1_still_opens_and_a_newer_one_is_refused(tmp_path):
    """The sample is 40 trials of `mixed`."""
    with sqlite3.connect(tmp_path / "s.db") as database:
        database.executescript((ROOT / "tests/data/study-1.sql").read_text())
    study = open_study(tmp_path / "s.db", CatCMASampler())
    early = np.median([t.value for t in study.trials[:12]])
    study.optimize(mixed, n_trials=8)
    assert study.sampler._replay.ledger.by_run[0].told == 7
    assert np.median([t.value for t in study.trials[40:]]) < early / 3
    study._storage.set_study_system_attr(study._study_id, "catcma_jax", {"version": 2})
    with pytest.raises(ValueError, match="newer format 2"):
        study.optimize(mixed, n_trials=1)


def two_floats(trial):
    return (trial.suggest_float("x", -5, 5) - 3) ** 2 + (trial.suggest_float("y", -5, 5) + 2) ** 2


def reporting(trial):
    value = two_floats(trial)
    for step in range(27):
        trial.report(value + 1 / (1 + step), step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return value


def assert_no_repeats(study):
    points = [(trial.params["x"], trial.params["y"]) for trial in study.trials]
    assert len(set(points)) == len(points)


@pytest.mark.parametrize(
    "pruner", [optuna.pruners.HyperbandPruner(1, 27), optuna.pruners.MedianPruner()], ids=type
)
@pytest.mark.parametrize("n_jobs", [1, 8])
@pytest.mark.slow
def test_no_point_is_repeated_under_a_pruner_or_in_threads(pruner, n_jobs):
    # Threads finish in any order, so one such study can be unlucky.
    studies = [open_study(pruner=copy.deepcopy(pruner)) for _ in range(5 if n_jobs > 1 else 1)]
    for study in studies:
        study.optimize(reporting, n_trials=100, n_jobs=n_jobs)
        assert_no_repeats(study)
    assert np.median([study.best_value for study in studies]) < 0.05


def test_trials_in_flight_have_their_own_points_in_whatever_order_they_are_told():
    study, flying, rng = open_study(), [], np.random.default_rng(0)
    for number in range(150):
        if number % 40 == 20:
            study.enqueue_trial({"x": number / 100, "y": 0.0})
        trial = study.ask()
        flying.append((trial, two_floats(trial)))
        while len(flying) == 8 or (flying and rng.random() < 0.2):
            study.tell(*flying.pop(rng.integers(len(flying))))
    assert_no_repeats(study)
    assert study.best_value < 1e-2


def test_it_learns_from_trials_that_are_pruned_before_they_have_every_parameter():
    def objective(trial):
        if trial.suggest_float("x", -5, 5) > 0:
            raise optuna.TrialPruned
        return two_floats(trial)

    study = open_study()
    study.optimize(objective, n_trials=300)
    assert sum(trial.state == TrialState.PRUNED for trial in study.trials[200:]) < 70
    assert study.best_value == pytest.approx(9, abs=0.1)


class Counting(optuna.samplers.RandomSampler):
    """An independent sampler that counts how often it is needed."""

    needed = 0

    def sample_independent(self, *arguments):
        self.needed += 1
        return super().sample_independent(*arguments)


def test_a_changed_range_is_searched_and_what_still_applies_is_kept():
    def objective(trial, high):
        return (trial.suggest_float("x", -5, high) - 8) ** 2 + (
            trial.suggest_float("y", -5, 5) + 2
        ) ** 2

    study = open_study(sampler=CatCMASampler(0, independent_sampler=(spare := Counting(0))))
    study.optimize(lambda trial: objective(trial, 5), n_trials=60)
    study.optimize(lambda trial: objective(trial, 10), n_trials=90)
    assert spare.needed <= 3
    assert study.best_value < 1e-2
    assert np.median([abs(trial.params["y"] + 2) for trial in study.trials[60:72]]) < 1


def test_a_fine_step_is_accepted():
    def objective(trial):
        return abs(trial.suggest_float("x", 1000, 1001, step=1e-6) - 1000.3)

    study = open_study(sampler=CatCMASampler(0, independent_sampler=(spare := Counting(0))))
    study.optimize(objective, n_trials=80)
    assert spare.needed == 1
    assert study.best_value < 1e-3


def test_an_old_trial_is_not_read_again(monkeypatch):
    study, read = open_study(sampler=CatCMASampler(0, surrogate=False)), set()
    study.optimize(two_floats, n_trials=100)
    spy = property(lambda trial: read.add(trial.number) or trial._params)
    monkeypatch.setattr(
        optuna.trial.FrozenTrial, "params", spy.setter(optuna.trial.FrozenTrial.params.fset)
    )
    study.optimize(two_floats, n_trials=10)
    assert min(read) == 99


def test_conditional_parameters_are_searched_even_under_one_name():
    def objective(trial):
        if trial.suggest_categorical("rule", ["plain", "layered"]) == "plain":
            return 1 + trial.suggest_float("rate", -1, 1) ** 2
        layers = range(trial.suggest_int("layers", 1, 2))
        widths = [trial.suggest_float(f"width {i}", -5, 5) - 3 for i in layers]
        return (
            (trial.suggest_float("rate", 0, 10) - 8) ** 2
            + np.square(widths).sum()
            + 4
            - 2 * len(widths)
        )

    spare = Counting(0)
    study = open_study(sampler=CatCMASampler(0, surrogate=False, independent_sampler=spare))
    study.optimize(objective, n_trials=900)
    assert spare.needed < 30
    assert study.best_value < 1e-2


@pytest.mark.slow
def test_every_branch_is_visited_and_an_empty_one_holds_nothing_up():
    def objective(trial):
        branch = trial.suggest_categorical("branch", ["empty", "easy", "far", "other"])
        if branch == "empty":
            return 3.0
        floor, centre = {"easy": (1, 0), "far": (0, 4), "other": (2, 1)}[branch]
        return floor + 9 * (trial.suggest_float(branch, -5, 5) - centre) ** 2

    def is_solved(seed):
        study = open_study(sampler=CatCMASampler(seed, surrogate=False))
        study.optimize(objective, n_trials=24)
        assert {name for trial in study.trials for name in trial.params} >= {"far", "other"}
        while study.best_value >= 1e-3 and len(study.trials) < 500:
            study.optimize(objective, n_trials=50)
        return study.best_value < 1e-3

    assert sum(map(is_solved, range(5))) >= 3  # about one seed in four stays in the easy branch


def test_a_choice_that_moves_the_optimum():
    def objective(trial):
        choice = trial.suggest_categorical("choice", range(4))
        return 9 * (trial.suggest_float("x", -5, 5) - [0, 1, -4, 4][choice]) ** 2 + 3 - choice

    for seed in range(3):
        study = open_study(sampler=CatCMASampler(seed, surrogate=False))
        study.optimize(objective, 1200, callbacks=[lambda s, t: t.value < 1e-3 and s.stop()])
        assert study.best_value < 1e-3


def test_a_noisy_study_recommends_a_better_point_than_its_luckiest():
    study = open_study(sampler=CatCMASampler(0, noisy=True, surrogate=False))
    rng = np.random.default_rng(0)
    study.optimize(lambda trial: two_floats(trial) + 3 * rng.normal(), n_trials=1200)
    recommended = optuna.trial.FixedTrial(study.sampler.recommend(study))
    assert two_floats(recommended) < 0.05


def test_constraints_are_obeyed_even_if_some_trials_do_not_set_them():
    def objective(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        trial.set_constraint("c", x + 1)
        if y < 2:
            trial.set_constraint("late", 1 - y)
        return x**2 + y**2

    study = open_study()
    study.optimize(objective, n_trials=150)
    late = [t.value for t in study.trials[-50:] if max(t.constraints.values()) <= 0]
    assert len(late) >= 10 and min(late) < 2.02


@pytest.mark.slow
def test_several_objectives_in_any_directions_with_a_constraint_and_a_new_process(tmp_path):
    def objective(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        trial.set_constraint("c", 0.5 - x)
        if x > 4:
            raise optuna.TrialPruned
        cost = y**2 + (trial.suggest_categorical("kind", ["a", "b", "c"]) != "b")
        return x**2 + cost, -((x - 2) ** 2) - cost

    ways = {"directions": ["minimize", "maximize"]}
    study = open_study(**ways)
    study.optimize(objective, n_trials=300)
    front = np.array([[t.params["x"], t.params["y"]] for t in study.best_trials])
    assert len(front) > 25 and np.median(np.abs(front[:, 1])) < 0.1
    assert 0.5 <= front[:, 0].min() < 0.6 and 1.8 < front[:, 0].max() < 2.3
    for _ in range(2):
        resumed = open_study(tmp_path / "s.db", **ways)
        resumed.optimize(objective, n_trials=50)
    assert [t.params for t in resumed.trials] == [t.params for t in study.trials[:100]]
    with pytest.raises(ValueError, match="best_trials"):
        study.sampler.recommend(study)


def three_floats(trial):
    return sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "xyz")


containers_allowed = pytest.mark.filterwarnings("ignore:Choices for a categorical")


@containers_allowed
@pytest.mark.parametrize(
    "choices",
    [
        lambda: [[64], [64, 64]],
        lambda: [{"depth": 1}, {"depth": [2, 3]}, {1, 2}],
        lambda: [0.0, float("nan"), 1.0],
        lambda: ["a", np.float32("nan"), None],
    ],
    ids=["lists", "dicts", "nan", "numpy nan"],
)
@pytest.mark.slow
def test_unhashable_and_nan_choices_are_searched(choices):
    def objective(trial):
        own = choices()  # new objects in each trial
        return three_floats(trial) + (repr(trial.suggest_categorical("c", own)) != repr(own[1]))

    study = open_study(sampler=CatCMASampler(0, independent_sampler=(spare := Counting(0))))
    study.optimize(objective, n_trials=300)
    assert spare.needed == 4
    assert study.best_value < 1e-3


@containers_allowed
@pytest.mark.slow
def test_such_choices_as_parent_and_child_resume_from_sqlite(tmp_path):
    def objective(trial):
        value = trial.suggest_float("x", -5, 5) ** 2
        if trial.suggest_categorical("layers", [[64], [64, 64], float("nan")]) != [64, 64]:
            return value + 1
        return value + (trial.suggest_categorical("rule", [{"a": 1}, float("nan")]) != {"a": 1})

    def sampler():
        return CatCMASampler(0, surrogate=False, independent_sampler=Counting(0))

    unbroken = open_study(sampler=sampler())
    unbroken.optimize(objective, n_trials=90)
    for _ in range(2):
        study = open_study(tmp_path / "s.db", spied := sampler())
        study.optimize(objective, n_trials=45)
    assert spied._independent.needed == 0
    assert repr([sorted(t.params.items()) for t in study.trials]) == repr(
        [sorted(t.params.items()) for t in unbroken.trials]
    )
    assert study.best_value < 0.1


@containers_allowed
def test_choices_that_a_journal_gives_back_changed_are_searched(tmp_path):
    def objective(trial):
        choice = trial.suggest_categorical("c", [(64,), (64, 64), {1: (2,)}])
        assert not isinstance(choice, list)
        return float(choice != {1: (2,)})

    journal = optuna.storages.journal.JournalFileBackend(str(tmp_path / "s.log"))
    sampler = CatCMASampler(0, surrogate=False, independent_sampler=(spare := Counting(0)))
    study = optuna.create_study(storage=optuna.storages.JournalStorage(journal), sampler=sampler)
    study.optimize(objective, n_trials=30)
    assert spare.needed == 1
    assert study.best_value == 0
    assert sampler.recommend(study) == {"c": {1: (2,)}}


@containers_allowed
@pytest.mark.slow
def test_tuples_that_first_appear_after_tpes_startup_are_searched_in_sqlite(tmp_path):
    def objective(trial):
        value = two_floats(trial)
        if trial.number > 11:
            value += len(trial.suggest_categorical("c", [(1,), (1, 2)]))
        return value

    study = open_study(tmp_path / "s.db", CatCMASampler(0, surrogate=False))
    study.optimize(objective, n_trials=30)
    assert study.sampler.recommend(study)["c"] in [(1,), (1, 2)]


def with_single_values(trial):
    fixed = trial.suggest_int("n", 3, 3) + len(trial.suggest_categorical("only", ["a"]))
    return two_floats(trial) + fixed - 4


def with_a_varying_range(trial):
    value = two_floats(trial)
    return value + 0.01 * trial.suggest_float("below", -6, trial.params["x"]) ** 2


def with_both_in_branches(trial):
    value = two_floats(trial)
    if trial.suggest_categorical("branch", ["good", "bad"]) == "bad":
        return value + 5 + trial.suggest_int("m", 1, 1) + trial.suggest_float("v", 0, value + 1)
    return value + trial.suggest_int("n", 0, 0) + 0.01 * trial.suggest_float("w", 0, value + 1)


def with_a_branch_on_a_float(trial):
    value = two_floats(trial)
    return value + (trial.suggest_float("z", 0, 1) if trial.params["x"] < 1 else 0)


def value_of_recommendation(study, objective):
    """Also checks that it has just the names that the objective asks for, each in its range."""
    params = study.sampler.recommend(study)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        value = objective(trial := optuna.trial.FixedTrial(params))
    assert trial.params == params
    return value


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "objective",
    [with_single_values, with_a_varying_range, with_both_in_branches, with_a_branch_on_a_float],
)
@pytest.mark.slow
def test_a_recommendation_can_be_passed_to_a_fixed_trial(objective, noisy):
    sampler = CatCMASampler(0, noisy=noisy, surrogate=False, independent_sampler=Counting(0))
    study, rng = open_study(sampler=sampler, direction="maximize"), np.random.default_rng(0)
    for _ in range(40):
        study.optimize(lambda trial: 0.1 * noisy * rng.normal() - objective(trial), n_trials=7)
        value = value_of_recommendation(study, objective)
    assert value < 0.5


def test_a_recommendation_has_the_parameters_that_the_objective_has_gained():
    def extended(trial):
        return 1 + with_single_values(trial) + trial.suggest_float("z", 0, 1)

    study = open_study(sampler=CatCMASampler(0, surrogate=False))
    study.optimize(two_floats, n_trials=60)
    for _ in range(4):
        study.optimize(extended, n_trials=2)
        assert value_of_recommendation(study, extended) < 3


def side_by_side(study, workers, trials):
    """Keep so many trials of a sphere running, with log-normal times on a simulated clock."""
    rng, running, now = np.random.default_rng(0), [], 0
    for _ in range(trials):
        trial = study.ask()
        value = sum((trial.suggest_float(f"x{i}", -5, 5) - 1) ** 2 for i in range(6))
        heapq.heappush(running, (now + rng.lognormal(), trial.number, value))
        if len(running) == workers:
            now, number, value = heapq.heappop(running)
            study.tell(number, value)


@pytest.mark.slow
def test_late_trials_are_not_wasted_and_a_new_sampler_replays_them_alike():
    study = optuna.create_study(sampler=CatCMASampler(0, surrogate=False))
    side_by_side(study, 32, 1_280)
    assert study.best_value < 1e-4
    first, second = study.sampler, CatCMASampler(surrogate=False)
    assert second.recommend(study) == first.recommend(study)
    for sampler in (first, second):
        study.sampler = sampler
        study.ask().suggest_float("x0", -5, 5)
    assert_same(*(x._replay.ledger.runs.steps.search() for x in (first, second)))


@pytest.mark.slow
def test_without_noise_a_recommendation_is_never_worse_than_the_best_trial():
    study = open_study(sampler=CatCMASampler(0, surrogate=False))
    for _ in range(80):
        study.optimize(with_a_branch_on_a_float, n_trials=1)
        assert value_of_recommendation(study, with_a_branch_on_a_float) <= study.best_value


@pytest.mark.parametrize("in_flight", [1, 4])
def test_no_result_depends_on_a_clock(in_flight, monkeypatch):
    def params(offsets):
        class Clock(datetime.datetime):
            @classmethod
            def now(cls):
                return datetime.datetime.now() + datetime.timedelta(minutes=next(offsets))

        for module in (optuna.storages._in_memory, optuna.study.study):
            monkeypatch.setattr(module, "datetime", Clock, raising=False)
        study = optuna.create_study(sampler=CatCMASampler(0, surrogate=False))
        side_by_side(study, in_flight, 100)
        study.sampler = CatCMASampler(surrogate=False)
        side_by_side(study, in_flight, 20)
        starts = [trial.datetime_start for trial in study.trials]
        return [trial.params for trial in study.trials], starts == sorted(starts)

    expected, is_in_order = params(itertools.repeat(0))
    summer_time_ends = itertools.chain([0] * 61, itertools.repeat(-60))
    assert is_in_order
    assert params(summer_time_ends) == params(itertools.cycle([0, 7, -3])) == (expected, False)


def ordered_integers(trial):
    a = trial.suggest_int("a", 2, 50)
    b = trial.suggest_int("b", a + 1, 200)
    return ((a - 20) / 20) ** 2 + ((b - 60) / 60) ** 2 + (trial.suggest_float("x", 0, 1) - 0.3) ** 2


def shares_of_a_whole(trial):
    a = trial.suggest_float("a", 0, 1)
    b = trial.suggest_float("b", 0, 1 - a)
    rate = trial.suggest_float("rate", 1e-4, 0.01 + b, log=True)
    return (a - 0.2) ** 2 + (b - 0.5) ** 2 + 0.1 * (math.log10(rate) + 2) ** 2


@pytest.mark.parametrize("objective", [ordered_integers, shares_of_a_whole])
@pytest.mark.slow
def test_a_range_that_depends_on_other_parameters_is_searched(objective):
    for seed in range(3):
        study = open_study(sampler=CatCMASampler(seed, independent_sampler=(spare := Counting(0))))
        study.optimize(objective, n_trials=100)
        assert study.best_value < 0.005 and spare.needed < 20


def coupled(trial, low=-5, high=5):
    """With x at −2, its least value is 9."""
    x = trial.suggest_float("x", low, high)
    y, z = (trial.suggest_float(name, -5, 5) for name in "yz")
    return (x - 1) ** 2 + 3 * (y - x) ** 2 + 3 * (z + y) ** 2


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("how", ["sampler", "range", "queue"])
@pytest.mark.slow
def test_the_others_are_searched_anew_once_a_parameter_is_pinned(how):
    for seed in range(3):
        study = open_study(sampler=CatCMASampler(seed))
        study.optimize(coupled, n_trials=40)
        if how == "sampler":
            study.sampler = optuna.samplers.PartialFixedSampler({"x": -2.0}, study.sampler)
        for _ in range(60 * (how == "queue")):
            study.enqueue_trial({"x": -2.0})
        bounds = (-2, -2) if how == "range" else ()
        study.optimize(lambda trial, bounds=bounds: coupled(trial, *bounds), n_trials=60)
        assert min(trial.value for trial in study.trials[40:]) < 9.05


def test_added_trials_may_have_numbers_of_any_type():
    study = open_study(sampler=CatCMASampler(0, surrogate=False))
    ranges = dict.fromkeys("xy", optuna.distributions.FloatDistribution(-5, 5))
    for x, value in [(0, 13), (1, np.float32(8))]:
        params = {"x": x, "y": 0}
        study.add_trial(optuna.create_trial(params=params, distributions=ranges, value=value))
    study.optimize(two_floats, n_trials=100)
    assert study.best_value < 0.1


def test_every_point_of_a_small_space_is_tried_before_any_is_repeated():
    for seed in range(5):
        study = open_study(sampler=CatCMASampler(seed))
        study.optimize(lambda t: sum(t.suggest_categorical(x, [0, 1]) for x in "abc"), n_trials=8)
        assert len({tuple(trial.params.values()) for trial in study.trials}) == 8
