"""Which leg of a tour comes next, and the distribution that it begins with.

After a search has found the answer:

1. A lap of the other categories: a LOOK at each, and a PROBE if it moves the optimum.
2. If that found a better answer, a SEARCH goes on from it. If not, the old one gets its POLISH.
3. SCANs, for as long as they find something.
4. Then by chance: a restart, or the next change of a category or an integer. Each lap of those
   is more patient than the one before.

A surrogate makes probes cheap, and changes single coordinates anyway: it gets no LOOK or SCAN.
"""

import enum

import jax
import jax.numpy as jnp

from catcma_jax._distributions import categorical
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels.fusion import stored
from catcma_jax._kernels.record import select
from catcma_jax._optimiser import changes
from catcma_jax._optimiser.algorithm import Distribution
from catcma_jax._optimiser.plan import Plan
from catcma_jax._optimiser.run import Run
from catcma_jax._optimiser.stopping import has_sound_answer, last_that_applies
from catcma_jax._optimiser.tour import Leg, Tour, holding
from catcma_jax._space.point import Point, of_coordinates

# Spreads, as shares of the first. A scan's is drawn anew, down to a quarter of this.
_WIDTH_FOR_A_CATEGORY, _WIDTH_FOR_AN_INTEGER, _SCAN_WIDTH, _REFINING_WIDTH = 0.4, 0.15, 0.8, 0.03
# In gaps. A probe's hope doubles with each of the first laps.
_HOPE_FOR_A_CATEGORY, _HOPE_FOR_AN_INTEGER, _HOPE_FOR_A_SEARCH, _MOST_DOUBLINGS = 20, 1.5, 10, 4
_LAPS_WITH_LOOKS = 2
_WIDENING = 3  # of the gap in a look, which shows that the optimum has moved
_IDLE_DRAWS = 90  # of each coordinate, after which scans end
_MUCH = 0.03  # of what the scans in a row have gained
# Chances. The last two are for a space of reals, and fall with their share of the coordinates.
_CHANGING, _GOING_SLOW, _KEEPING_SHAPE = 0.8, 0.6, 0.7


class Owed(enum.IntEnum):
    """What an answer needs: a polish, a search on from `home`, or a new search around it."""

    NOTHING = 0
    POLISH = 1
    RESUMING = 2
    REFINING = 3


def next_leg(
    plan: Plan,
    run: Run,
    anew: Distribution,
    luck: list[jax.Array],
    is_near: jax.Array,
    is_forced: jax.Array,
) -> Run:
    """The run at the beginning of its next leg, given four uniform draws.

    A plain restart begins `anew`. That is what a caller gets who has forced one in mid leg.
    """
    run, answer = run.replace(tour=_after_a_leg(plan, run)), run.judge.answer
    tour, paid = _chosen(plan, run, luck[:2], is_forced)
    tour = tour.replace(hope=_hope(plan, tour), held=_held(plan, tour, answer))

    is_restart = tour.is_on(Leg.SEARCH, Leg.SLOW) & (paid == int(Owed.NOTHING))
    d = select(is_restart, anew, _at_the_answer(plan, tour, answer, anew, luck[2]))
    if (g := d.gaussian) is not None:
        keeps_shape = is_restart & is_near & (luck[3] < _KEEPING_SHAPE * _real_share(plan))
        g = select(keeps_shape & (tour.home.sigma > 0), _shaped(g, tour.home), g)
        is_at_home = tour.is_on(Leg.LOOK, Leg.POLISH) | (paid == int(Owed.RESUMING))
        d = d.replace(gaussian=select(is_at_home, tour.home, g))
    return run.replace(distribution=d, tour=tour)


def _chosen(
    plan: Plan, run: Run, luck: list[jax.Array], is_forced: jax.Array
) -> tuple[Tour, jax.Array]:
    """The tour on its next leg, and what that pays of what was owed."""
    tour, n, (cells, total) = run.tour, plan.coordinates.size, changes.count(plan)
    is_sound = has_sound_answer(run.status, run.judge) & ~is_forced
    change, tried = tour.change, tour.tried
    follows_up = on_first_lap = by_chance = looks = jnp.zeros_like(is_sound)
    if total and (n or plan.conditions):
        follows_up = is_sound & tour.is_on(Leg.LOOK) & (tour.gap > _WIDENING * tour.home_gap)
        steps = changes.steps_to_next(plan, run.judge.answer, change, integers=tried >= total)
        change, tried = (change + steps) % total, tried + steps
        on_first_lap, by_chance = tried <= total, (luck[0] < _CHANGING) & (steps <= total)
        looks = (change < cells) & (tried <= _LAPS_WITH_LOOKS * total)
        looks &= (
            tour.home.sigma > 0 if plan.coordinates.first_level and not plan.surrogate else False
        )
    may_scan = (tour.idle_scans < -(-_IDLE_DRAWS * n // plan.size)) & (n > 1 and not plan.surrogate)
    is_scanning = is_sound & may_scan & tour.is_on(Leg.SCAN)
    is_busy, owes = follows_up | on_first_lap | is_scanning, tour.owed != int(Owed.NOTHING)
    pays, is_free = is_sound & ~is_busy & owes, is_sound & ~is_busy & ~owes
    moves_on = (is_sound & on_first_lap & ~follows_up) | (is_free & ~may_scan & by_chance)
    paid = jnp.where(pays, tour.owed, int(Owed.NOTHING))
    legs = {
        Leg.SLOW: is_free & (luck[1] < _GOING_SLOW * _real_share(plan)),
        Leg.SCAN: is_scanning | (is_free & may_scan),
        Leg.POLISH: paid == int(Owed.POLISH),
        Leg.LOOK: moves_on & looks,
        Leg.PROBE: follows_up | (moves_on & ~looks),
    }
    change = jnp.where(moves_on, change, tour.change)
    tried = jnp.where(moves_on, tried, jnp.maximum(tour.tried, jnp.where(follows_up, 0, total)))
    # Every array of the new leg depends on these.
    leg, paid, change, tried = stored((last_that_applies(legs), paid, change, tried))
    return tour.replace(
        leg=leg,
        age=jnp.zeros_like(tour.age),
        is_over=jnp.zeros_like(tour.age),
        change=change,
        tried=tried,
        owed=tour.owed - paid,
        idle_scans=jnp.where(paid == int(Owed.REFINING), 0, tour.idle_scans),
        # A leg that goes on from the answer counts as having found it.
        gain=jnp.where(paid > 0, jnp.finfo(plan.dtype).tiny, 0).astype(plan.dtype),
        span=jnp.zeros_like(tour.span),
    ), paid


def _after_a_leg(plan: Plan, run: Run) -> Tour:
    """The tour, with what its last leg has found."""
    tour = run.tour
    has_won, is_scan = tour.gain > 0, tour.is_on(Leg.SCAN)
    has_searched, is_home = has_won & tour.is_on(Leg.SEARCH, Leg.SLOW), has_won & ~is_scan
    scanned = jnp.where(is_scan, jnp.nan_to_num(tour.scanned + tour.gain), 0)
    is_rough = bool(plan.coordinates.first_level and len(plan.heights))
    debts = {
        Owed.POLISH: has_searched & is_rough,
        Owed.RESUMING: has_won & tour.is_on(Leg.LOOK, Leg.PROBE),
        Owed.REFINING: has_won & is_scan,
    }
    return tour.replace(
        owed=last_that_applies(debts, otherwise=tour.owed),
        tried=jnp.where(has_searched, 0, tour.tried),
        idle_scans=jnp.where(is_scan & (tour.gain > _MUCH * scanned), 0, tour.idle_scans + is_scan),
        scanned=scanned,
        home=select(is_home, run.distribution.gaussian, tour.home),
        home_gap=jnp.where(is_home, tour.gap, tour.home_gap),
    )


def _hope(plan: Plan, tour: Tour) -> jax.Array:
    cells, total = changes.count(plan)
    doublings = jnp.clip((tour.tried - 1) // max(total, 1), 0, _MOST_DOUBLINGS)
    hope = jnp.where(tour.change < cells, _HOPE_FOR_A_CATEGORY, _HOPE_FOR_AN_INTEGER)
    hope = hope.astype(plan.dtype) * (1 << doublings).astype(plan.dtype)
    return jnp.where(tour.is_on(Leg.PROBE), hope, _HOPE_FOR_A_SEARCH)


def _real_share(plan: Plan) -> float:
    return plan.coordinates.first_level / max(plan.coordinates.size, 1)


def _held(plan: Plan, tour: Tour, answer: Point) -> Point:
    is_polish = tour.is_on(Leg.POLISH)
    holds = Point(None, is_polish, is_polish | tour.is_on(Leg.SCAN))
    triples = zip(tour.held, holds, answer, strict=True)
    own = Point(*(None if x is None else jnp.where(h, code + 1, 0) for x, h, code in triples))
    return select(tour.is_on(Leg.LOOK, Leg.PROBE), changes.held_for(plan, answer, tour.change), own)


def _at_the_answer(
    plan: Plan, tour: Tour, answer: Point, anew: Distribution, luck: jax.Array
) -> Distribution:
    """A round Gaussian there, as wide as the leg needs, with the answer's categories."""
    g, c, active = anew.gaussian, anew.categories, changes.active_at(plan, answer)
    if g is not None:
        is_category = tour.change < changes.count(plan)[0]
        width = jnp.where(is_category, _WIDTH_FOR_A_CATEGORY, _WIDTH_FOR_AN_INTEGER)
        sigma = jnp.where(tour.is_on(Leg.SCAN), _SCAN_WIDTH * 4**-luck, _REFINING_WIDTH)
        sigma = jnp.where(tour.is_on(Leg.PROBE), width, sigma)
        mean = plan.coordinates.unfolded(plan.coordinates.centres(holding(tour.held, answer)))
        # The answer says nothing of the variables of other branches.
        g = g.replace(
            mean=mean, sigma=sigma, scaling=jnp.where(of_coordinates(active), 1, 1 / sigma)
        )
    if c is not None:
        taken = jnp.where(active.categories, answer.categories, -1)
        c = categorical.lean_towards(c, c.table.tally(taken[None], jnp.ones_like(c.q[:1])), 1)
        c = categorical.correct_margin(c, jnp.broadcast_to(plan.rates.margin, taken.shape))
    return anew.replace(gaussian=g, categories=c)


def _shaped(g: Gaussian, home: Gaussian) -> Gaussian:
    """A round Gaussian, narrowed to the shape of `home`."""
    shaped = g.replace(covariance=home.covariance, scaling=jnp.sign(home.scaling))
    return shaped.replace(sigma=g.sigma * g.sigma / shaped.deviations().max(axis=0))
