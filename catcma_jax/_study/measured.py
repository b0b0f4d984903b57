"""A trial for the params that a caller really evaluated."""

import dataclasses

import numpy as np

from catcma_jax._ask_tell.earlier import is_complete
from catcma_jax._core.config import Config
from catcma_jax._results.trials import TrialRecord
from catcma_jax._space.point import UNKNOWN, Point
from catcma_jax._space.space import Space
from catcma_jax._study.known import codes_of

_NEAR_ITS_AIM = 0.2  # starting spreads, within which a real only missed what was asked for


def with_params(space: Space, config: Config, trial: TrialRecord, params: object) -> TrialRecord:
    """A copy of a trial at these params. Any variables that they lack keep the trial's values.

    Reals a little outside their bounds are kept as `measured`, and the search learns from the
    nearest legal point.
    """
    point = space.with_slack().partial_point(params, "params")
    asked = None if trial.codes is None else space.unflattened(trial.codes)
    if asked is not None:
        point = _filled_in(space, point, asked)
    if not is_complete(space, point):
        raise ValueError(f"params must give every variable, but they are {params!r}.")
    measured = codes = codes_of(config, point)
    if reals := config.coordinates.without_lanes().reals:
        codes = codes_of(config, point._replace(reals=point.reals.clip(reals.low, reals.high)))
    if trial.codes is not None and _is_repeat(config, trial, codes):
        codes = trial.codes
    own = None if np.array_equal(measured, codes) else measured
    return dataclasses.replace(trial, codes=codes, measured=own, cache_key=None)


def _filled_in(space: Space, point: Point, asked: Point) -> Point:
    """A point with the `asked` code for each unknown one, wherever that was active."""
    active = space.conditions.of(asked, -1) if space.conditions else (True,) * len(asked)
    by_kind = zip(point, asked, active, UNKNOWN, strict=True)
    return Point(
        *(
            None if own is None else np.where((np.isnan(own) | (own == unknown)) & was, old, own)
            for own, old, was, unknown in by_kind
        )
    )


def _is_repeat(config: Config, trial: TrialRecord, codes: np.ndarray) -> bool:
    """Whether these codes are a near miss of a point that a noisy search evaluates again.

    Its value is estimated from those evaluations alone, so each must count, however it was weighed.
    """
    row = (trial.draw or 0) % config.population_size
    if row not in config.components.ranker.repeated_rows(config):
        return False
    tolerance = np.zeros(len(codes))
    if reals := config.coordinates.without_lanes().reals:
        count = config.coordinates.real_count
        per_unit = 1 if reals.log is None else np.where(reals.log, np.log(10) * codes[:count], 1)
        tolerance[:count] = _NEAR_ITS_AIM * reals.unit * per_unit
    return bool(np.all(np.abs(codes - trial.codes) <= tolerance))
