"""Where a run begins, beyond what its space says: at a start, or where earlier points were good."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._distributions import categorical
from catcma_jax._kernels.lanes import to_lanes
from catcma_jax._kernels.record import Record
from catcma_jax._optimiser import algorithm
from catcma_jax._optimiser.algorithm import Distribution
from catcma_jax._optimiser.outcome import Outcome
from catcma_jax._optimiser.plan import Plan
from catcma_jax._space.point import UNKNOWN, Point, known, of_coordinates
from catcma_jax._space.space import Space

_ELITE_SHARE, _MOST_ELITE = 0.1, 32
# What earlier points leave of the first spread, and of the first probabilities: the way out, if
# they mislead.
_LEAST_SPREAD = 0.25
_LEAST_DOUBT = 0.25


class Opening(Record):
    """The caller's wishes for the first distribution. Each may be `None`.

    Attributes:
        start: The point to centre it on and to evaluate first. It may have `UNKNOWN` codes.
        spread: `()`, a factor on the first σ.
        elite: The best of earlier points, best first, padded with `UNKNOWN` to a fixed count.
    """

    start: Point | None
    spread: Any
    elite: Point | None

    @classmethod
    def read(
        cls, space: Space, start: Any, spread: Any, earlier: Any, runs: int | None = None
    ) -> Self:
        """Check these arguments of `init`. Only `start` gets an axis for `runs`."""
        if _checks.is_traced(spread):
            if jnp.ndim(spread):
                raise ValueError(f"spread must be one number, but has shape {jnp.shape(spread)}.")
            spread = jnp.asarray(spread, space.dtype)
        elif not 0 < (spread := _checks.real_number("spread", spread)) < math.inf:
            raise ValueError(f"spread must be positive and finite, not {spread}.")
        else:
            spread = None if spread == 1 else np.asarray(spread, space.dtype)
        start = None if start is None else space.partial_point(start, "start", runs)
        return cls(start, spread, None if earlier is None else _elite(space, earlier))

    def applied(self, plan: Plan, d: Distribution) -> tuple[Distribution, Point]:
        """A new distribution, moved as wished, and the point at its centre."""
        if self.elite is not None:
            d = _around_elite(plan, d, self.elite)
        spread: Any = 1.0
        if self.spread is not None:
            spread = jnp.clip(jnp.nan_to_num(self.spread, nan=1), 1e-15, 1e12)
            d = d.replace(
                gaussian=d.gaussian and d.gaussian.replace(sigma=d.gaussian.sigma * spread)
            )
        centre = algorithm.centre(plan, d)
        if self.start is None:
            return d, centre
        point = jax.tree.map(jnp.where, known(self.start), self.start, centre)
        if reals := plan.coordinates.reals:
            point = point._replace(reals=reals.legal(point.reals))
        g, c = d.gaussian, d.categories
        if g is not None:
            mean = jnp.where(
                of_coordinates(known(self.start)), plan.coordinates.centres(point), g.mean
            )
            g = g.replace(mean=plan.coordinates.unfolded(mean))
        if c is not None:
            chosen = c.table.tally(self.start.categories[None], jnp.ones_like(c.q[:1]))
            c = categorical.lean_towards(c, chosen, 1 / (1 + spread))
            c = categorical.correct_margin(
                c, jnp.broadcast_to(plan.rates.margin, point.categories.shape)
            )
        return d.replace(gaussian=g, categories=c), plan.at_rest(point)


def _around_elite(plan: Plan, d: Distribution, elite: Point) -> Distribution:
    """Fit each variable to the elite, as in WS-CMA-ES (Nomura et al., 2021)."""
    g, c = d.gaussian, d.categories
    weights = jnp.ones((_MOST_ELITE, 1), plan.dtype)
    if g is not None:
        given = of_coordinates(known(elite))
        x = jnp.where(given, plan.coordinates.centres(elite), 0)
        # Points in another basin than the best one's would put the mean between the two.
        gaps = jnp.where(given & given[0], x - x[0], 0)
        weights = jnp.exp(-4 * jnp.mean(gaps**2, axis=1))
        shares = jnp.where(given, weights[:, None], 0)
        is_told = shares.sum(axis=0) > 0
        shares /= jnp.where(is_told, shares.sum(axis=0), 1)
        mean = (shares * x).sum(axis=0)
        deviations = jnp.sqrt((shares * (x - mean) ** 2).sum(axis=0) + _LEAST_SPREAD**2)
        deviations = jnp.where(is_told, jnp.minimum(deviations, 1), 1)
        g = g.replace(
            mean=jnp.where(is_told, plan.coordinates.unfolded(mean), g.mean),
            sigma=deviations.max(axis=0),
            scaling=deviations / deviations.max(axis=0),
        )
    if c is not None:
        counts = c.table.tally(elite.categories, to_lanes(weights, len(c.delta)))
        shares = counts / jnp.maximum(c.table.total(counts), jnp.finfo(plan.dtype).tiny)
        c = categorical.lean_towards(c, shares, 1 - _LEAST_DOUBT)
    return d.replace(gaussian=g, categories=c)


def _elite(space: Space, earlier: Any) -> Point | None:
    """The best tenth of the usable ones: feasible first, and by their ranks in the objectives."""
    if hasattr(earlier, "itertuples"):  # a pandas frame of trials
        earlier = earlier.to_dict("records")
    if hasattr(earlier, "fitness") and (earlier := getattr(earlier, "trials", None)) is None:
        raise TypeError(
            "Only a Result of jit=False has trials for earlier. Try start=result.params."
        )
    if isinstance(earlier, str | Mapping) or not hasattr(earlier, "__iter__"):
        raise TypeError(f"earlier must be (params, fitness) pairs or a Result, not {earlier!r}.")
    usable, causes = [], []
    for number, item in enumerate(earlier):
        name = f"earlier[{number}]"
        params, fitness, feasible = _pair(item, name)
        try:
            if not np.all(np.less(fitness, math.inf)):
                raise ValueError(f"{name} has the fitness {', '.join(map(str, fitness))}.")
            params = space.from_record(item, name) if params is item else params
            usable.append((not feasible, fitness, space.partial_point(params, name)))
        except (TypeError, ValueError) as error:
            causes.append(str(error))
    if causes:
        total = len(causes) + len(usable)
        message = (
            f"Skipping {len(causes):,} of {total:,} earlier evaluations. The first: {causes[0]}"
        )
        warnings.warn(message, stacklevel=4)
    if not usable:
        return None
    is_infeasible, values, points = zip(*usable, strict=True)
    if len(counts := set(map(len, values))) > 1:
        raise ValueError(f"earlier has both {min(counts)} and {max(counts)} objectives.")
    ranks = np.argsort(np.argsort(values, axis=0, stable=True), axis=0).sum(axis=1)
    count = min(math.ceil(_ELITE_SHARE * len(usable)), _MOST_ELITE)
    best = [points[i] for i in np.lexsort([ranks, is_infeasible])[:count]]
    blank = Point(
        *(None if x is None else np.full_like(x, u) for x, u in zip(best[0], UNKNOWN, strict=True))
    )
    return jax.tree.map(lambda *rows: np.stack(rows), *best, *[blank] * (_MOST_ELITE - len(best)))


def _pair(item: Any, name: str) -> tuple[Any, list[float], bool]:
    """The params, objectives and feasibility of a pair. A flat record stands for its own params."""
    if isinstance(item, Mapping) and ("fitness" in item or "fitness.0" in item):
        values = [x for key, x in item.items() if str(key).partition(".")[0] == "fitness"]
        params, fitness, feasible = item, values, item.get("feasible", True)
    elif isinstance(item, tuple | list) and len(item) == 2:
        if _checks.is_traced(item):
            raise TypeError("earlier must be known when tracing. Give a traced point as start.")
        given = item[1] if isinstance(item[1], Outcome) else Outcome(item[1])
        feasible = all(np.all(x <= 0) for x in jax.tree.leaves(given.constraints))
        params, fitness = item[0], given.fitness
    else:
        raise TypeError(f"{name} must be a pair (params, fitness), not {item!r}.")
    try:
        return params, np.array(fitness, float).ravel().tolist(), feasible
    except (TypeError, ValueError):
        raise TypeError(f"The fitness of {name} must be a number, not {fitness!r}.") from None
