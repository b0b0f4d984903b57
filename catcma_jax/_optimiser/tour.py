"""What a search tries once it has settled: each change of one variable, with the rest following.

Categories settle on whatever suits the present reals, and a later change of one is punished before
the reals can follow. So a tour holds one changed category or integer, and searches the rest. Its
legs are restarts: `observe` says when one is over, and `itinerary` begins the next.

Values are only compared with differences of values, so their scale and offset are no matter.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp

from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._distributions.rates import Rates
from catcma_jax._kernels.ranking import row_at
from catcma_jax._kernels.record import Record
from catcma_jax._optimiser.outcome import Ranking
from catcma_jax._optimiser.plan import Plan
from catcma_jax._space.point import Point

_MEMORY = 0.5  # of the gap, from one generation to the next
_STEEPEST_RISE = 30
_LEAST_AGE = 3
_SLOWNESS = 4
_RUNNER_UP = 4  # how many times closer to the best it is than the median
# The gap at which a leg that has found the answer is over. A search with categories measures it
# against the span, and more finely once they have had a lap. A probe measures against its gain.
_RIPE, _RIPE_AFTER_A_LAP, _DECIDED = 1e-10, 1e-14, 0.01
_RIPE_BESIDE_BRANCHES = 1e-4  # which are sure to have an optimum of their own
# The share of its first gap at which any other leg has only found what was known.
_SEARCH_SPENT, _PROBE_SPENT = 1e-5, 1e-9


class Leg(enum.IntEnum):
    """What a run is doing.

    Attributes:
        SEARCH: CatCMA as usual.
        SLOW: The same with a damped step size, which sees past more ruggedness.
        POLISH: The answer's own Gaussian goes on, with its categories and integers held.
        LOOK: One generation of that Gaussian, with one category changed. If the values lie no
            further apart than before, that category does not move the optimum.
        PROBE: A wide search from the answer, with one change held.
        SCAN: One generation of copies of the answer, each with one coordinate drawn anew.
    """

    SEARCH = 0
    SLOW = 1
    POLISH = 2
    LOOK = 3
    PROBE = 4
    SCAN = 5


class Tour(Record):
    """Where a run is on its tour. It begins as zeros, and all but the last two are `()`.

    Attributes:
        leg: A `Leg`.
        age: Its generations so far.
        is_over: 1 once it has nothing more to show.
        gain: How far the answer's value has fallen on it.
        gap: How far a generation's median lies above its best, lately.
        first_gap: The gap of its first generation.
        span: How far the worst lies above the best, lately: the cost of a changed category.
        hope: It is given up when its best lies so many gaps above the answer. 0 is never.
        change: The number of the change that was tried last.
        tried: How many changes have gone by since a search last found the answer.
        owed: What the answer still needs, an `itinerary.Owed`.
        idle_scans: How many scans have gone by since one found much.
        scanned: What the scans in a row have gained.
        home_gap: The gap of `home`.
        home: The Gaussian that found the answer.
        held: A `Point` with one more than each category or level that is held, or 0.
    """

    leg: jax.Array
    age: jax.Array
    is_over: jax.Array
    change: jax.Array
    tried: jax.Array
    owed: jax.Array
    idle_scans: jax.Array
    gain: jax.Array
    gap: jax.Array
    first_gap: jax.Array
    span: jax.Array
    hope: jax.Array
    scanned: jax.Array
    home_gap: jax.Array
    home: Any
    held: Point

    def is_on(self, *legs: Leg) -> jax.Array:
        """Whether its leg is one of these."""
        return functools.reduce(jnp.logical_or, (self.leg == leg.value for leg in legs))

    def is_stalled(self) -> jax.Array:
        """Whether the leg is over, and is not one that could go on as an ordinary search."""
        return (self.is_over > 0) & ~self.is_on(Leg.SEARCH, Leg.SLOW)


def start(g: Gaussian | None, answer: Point, like: jax.Array) -> Tour:
    """A tour that has yet to begin, for values like this `()` one."""
    zeros: list[Any] = [jnp.zeros_like(like, jnp.int32)] * 7 + [jnp.zeros_like(like)] * 7
    zeros += jax.tree.map(jnp.zeros_like, (g, answer._replace(reals=None)))
    return Tour(*zeros)


def holding(held: Point | None, point: Point) -> Point:
    """Points with the codes that are `held` in place of their own."""
    pairs = zip(held or (None,) * 3, point, strict=True)
    return Point(*(x if h is None else jnp.where(h > 0, h - 1, x) for h, x in pairs))


def steer(plan: Plan, tour: Tour, answer: Point, point: Point, generation: jax.Array) -> Point:
    """`(λ, ...)` drawn points, as this leg wants them."""
    point, n = holding(tour.held, point), plan.coordinates.size
    if n < 2:
        return point
    turn = (generation % n * (plan.size % n) + jnp.arange(plan.size, dtype=jnp.int32)[:, None]) % n
    stays = tour.is_on(Leg.SCAN) & (turn[:, None] != jnp.arange(n, dtype=jnp.int32)[:, None])
    parts: list[Any] = [*jnp.split(stays, [plan.coordinates.first_level], axis=1), False]
    triples = zip(parts, answer, point, strict=True)
    return Point(*(None if x is None else jnp.where(stay, own, x) for stay, own, x in triples))


def paced(tour: Tour, rates: Rates) -> Rates:
    """The rates of this leg."""
    if rates.d_sigma is None:
        return rates
    return rates.replace(d_sigma=jnp.where(tour.is_on(Leg.SLOW), _SLOWNESS, 1) * rates.d_sigma)


def observe(
    plan: Plan,
    tour: Tour,
    point: Point,
    ranking: Ranking,
    median: jax.Array,
    bests: tuple[jax.Array, jax.Array],
    idle: jax.Array,
) -> Tour:
    """Note a generation, given its median, the best before and after, and the watch's `idle`."""
    (scores, ranks, leader, *_), (best, now) = ranking, bests
    if plan.surrogate:  # most of its picks may be far afield
        median = jnp.minimum(median, leader + _RUNNER_UP * (row_at(scores, ranks, 1) - leader))
    gain = jnp.nan_to_num(tour.gain + jnp.where(now < best, best - now, 0))
    newest, age = jnp.nan_to_num(median - leader), tour.age + 1
    # A median that happens to be a mutant would be remembered for dozens of generations.
    usual = jnp.where(tour.gap > 0, jnp.minimum(newest, _STEEPEST_RISE * tour.gap), newest)
    gap = jnp.where(age > 1, _MEMORY * tour.gap + (1 - _MEMORY) * usual, newest)
    first_gap = jnp.where(age > 1, tour.first_gap, gap)
    span = tour.span

    spent = jnp.where(tour.is_on(Leg.PROBE), _PROBE_SPENT, _SEARCH_SPENT) * first_gap
    is_hopeless = ((leader - tour.hope * gap > best) | (gap < spent)) & (gap > 0) & (tour.hope > 0)
    rounding = 2 * float(jnp.finfo(plan.dtype).eps) * jnp.abs(leader)
    enough = jnp.where(idle * plan.size > 2 * plan.coordinates.size, rounding, 0)
    if len(plan.heights):
        worst = jnp.where(scores < jnp.inf, scores, -jnp.inf).max(axis=0)
        has_changes = (point.categories != point.categories[0]).any(axis=(0, 1))
        span = jnp.where(has_changes, _MEMORY * span, span)
        span = jnp.maximum(span, jnp.nan_to_num(worst - leader, neginf=0))
        at_first = _RIPE_BESIDE_BRANCHES if plan.conditions else _RIPE
        ripe = jnp.where(tour.home_gap > 0, _RIPE_AFTER_A_LAP, at_first) * span
        enough = jnp.where(tour.is_on(Leg.POLISH), enough, jnp.maximum(enough, ripe))
    enough = jnp.where(tour.is_on(Leg.PROBE), jnp.maximum(enough, _DECIDED * gain), enough)
    # Without reals, equal values only mean that the margins have yet to do their work.
    is_settled = (gap <= enough) & (tour.is_on(Leg.PROBE) | bool(plan.coordinates.first_level))
    is_over = jnp.where(gain > 0, is_settled & (first_gap > 0), is_hopeless)
    is_over = (is_over & (age >= _LEAST_AGE) & (leader < jnp.inf)) | tour.is_on(Leg.LOOK, Leg.SCAN)
    return tour.replace(
        age=age,
        is_over=is_over.astype(jnp.int32),
        gain=gain,
        gap=gap,
        first_gap=first_gap,
        span=span,
    )
