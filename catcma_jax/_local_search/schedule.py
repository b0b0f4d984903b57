"""Which phase of the local search comes next, and the distribution that it begins with.

After a search has found the incumbent:

1. The discrete search, if the space has one. Then what it found is refined or polished.
2. One sweep through its other categories. Each is screened, and gets a neighbour search if it moves
   the optimum of the reals.
3. If that found a better point, a search resumes from it. If not, the incumbent is polished.
4. Coordinate scans, for as long as they gain much.
5. Then by chance: a random restart, or the next neighbour, now of integers too. Each sweep gives
   its neighbours more time than the one before.

A proposer that selects its points makes neighbour searches cheap, and changes single coordinates by
itself. With one there is no screening, and no scan unless evaluations have failed. Then the scans
come before all but the discrete search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.protocols import Inits
from catcma_jax._core.restarts import RandomStart
from catcma_jax._core.run import Run
from catcma_jax._core.termination import can_build_on, last_that_applies
from catcma_jax._distributions import categorical
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels.fusion import materialised
from catcma_jax._kernels.lanes import where_needed
from catcma_jax._kernels.record import select
from catcma_jax._local_search import neighbours
from catcma_jax._local_search.discrete import search as discrete
from catcma_jax._local_search.state import FollowUp, LocalSearchState, Phase
from catcma_jax._space.point import Point, of_coordinates, overridden

# The first σ of each kind of phase. A scan's is log-uniform, from a quarter of this up to it.
_SIGMA_FOR_A_CATEGORY, _SIGMA_FOR_AN_INTEGER, _SCAN_SIGMA, _REFINING_SIGMA = 0.4, 0.15, 0.8, 0.03
_EARLY_SCAN_SIGMA = 2
# `give_up_distance`, in median gaps. A neighbour's doubles with each sweep, so many times.
_DISTANCE_FOR_A_CATEGORY, _DISTANCE_FOR_AN_INTEGER, _DISTANCE_FOR_A_SEARCH = 20, 1.5, 10
_MOST_DOUBLINGS = 4
_SWEEPS_WITH_SCREENING = 2
_WIDENING = 3  # a screening whose median gap is this many times the incumbent's moves the optimum
_IDLE_SAMPLES, _EARLY_IDLE_SAMPLES = 90, 20
_MUCH_GAIN = 0.03  # of what the sequence of scans has gained
_CHANCE_OF_A_NEIGHBOUR = 0.8
# That a random restart is damped, and that a nearby one keeps the shape of the incumbent's
# Gaussian. They are for a space of reals, and fall with the reals' share of the coordinates.
_CHANCE_OF_DAMPING, _CHANCE_OF_KEEPING_SHAPE = 0.6, 0.7


def next_phase(
    config: Config,
    state: LocalSearchState,
    run: Run,
    inits: Inits,
    when: jax.Array,
    is_forced: jax.Array,
    continues: jax.Array | bool,
) -> tuple[LocalSearchState, Distribution]:
    """The state and the distribution at the beginning of the next phase.

    Args:
        config: The run's.
        state: The state at the end of a phase.
        run: The run at that moment.
        inits: For a random restart.
        when: `()`, whether the result will be used.
        is_forced: `()`, whether the caller cut the phase short. They get the random restart.
        continues: `()`, whether a discrete search is under way and has not ended.
    """
    start = RandomStart.drawn(config, run)
    for_neighbour, for_damping, for_sigma, for_shape = start.spare_uniforms
    state, point = _record_results(config, state, run.distribution.gaussian), run.incumbent.point
    may_build = can_build_on(run.incumbent, run.status) & ~is_forced
    steps_discretely = may_build & (continues | _begins_discrete_search(config, state))
    chances = for_neighbour, for_damping
    state, follow_up = _choose_phase(config, state, run, may_build, steps_discretely, *chances)
    state = state.replace(
        give_up_distance=_give_up_distance(config, state),
        fixed_plus_one=_fixed_plus_one(config, state, point),
    )

    own = state.incumbent_gaussian

    def random_restart(_: Distribution) -> Distribution:
        d = start.distribution(config, run, inits)
        if (g := d.gaussian) is None or own is None:
            return d
        by_chance = for_shape < _CHANCE_OF_KEEPING_SHAPE * _share_of_reals(config)
        keeps_shape = start.is_nearby & by_chance & (own.sigma > 0)
        return d.replace(gaussian=select(keeps_shape, _shaped_like(g, own), g))

    d = _around_incumbent(config, state, point, for_sigma)
    resumes = state.is_in(Phase.SCREENING, Phase.POLISH) | (follow_up == int(FollowUp.RESUME))
    d = d.replace(gaussian=select(resumes, own, d.gaussian))
    is_random = when & state.is_searching() & (follow_up == int(FollowUp.NONE))
    return state, where_needed(is_random, random_restart, d)


def _record_results(
    config: Config, state: LocalSearchState, g: Gaussian | None
) -> LocalSearchState:
    """The state with what the phase that has just ended found. `g` is its last Gaussian."""
    has_won, is_scan = state.improvement > 0, state.is_in(Phase.COORDINATE_SCAN)
    is_discrete = state.is_in(Phase.DISCRETE_STEP)
    search_has_won = has_won & state.is_searching()
    gaussian_has_won = has_won & ~is_scan & ~is_discrete
    scanned = jnp.where(is_scan, jnp.nan_to_num(state.scan_improvement + state.improvement), 0)
    has_gained_much = is_scan & (state.improvement > _MUCH_GAIN * scanned)
    ends_early = bool(config.coordinates.real_count and len(config.category_counts))
    follow_ups = {
        FollowUp.POLISH: search_has_won & (ends_early | state.scans_early),
        FollowUp.RESUME: has_won & state.is_in(Phase.SCREENING, Phase.NEIGHBOUR_SEARCH),
        FollowUp.REFINE: has_won & (is_scan | (is_discrete & bool(config.coordinates.size))),
    }
    return state.replace(
        follow_up=last_that_applies(follow_ups, otherwise=state.follow_up),
        neighbours_passed=jnp.where(search_has_won, 0, state.neighbours_passed),
        idle_scans=jnp.where(has_gained_much, 0, state.idle_scans + is_scan),
        scan_improvement=scanned,
        incumbent_gaussian=select(gaussian_has_won, g, state.incumbent_gaussian),
        incumbent_median_gap=jnp.where(
            gaussian_has_won, state.median_gap, state.incumbent_median_gap
        ),
    )


def _begins_discrete_search(config: Config, state: LocalSearchState) -> jax.Array | bool:
    """`()`, whether one follows the phase that has ended. One that combines moves always does."""
    if not discrete.is_used(config):
        return False
    return state.is_searching() & ((state.improvement > 0) | discrete.combines_moves(config))


def _choose_phase(
    config: Config,
    state: LocalSearchState,
    run: Run,
    may_build: jax.Array,
    steps_discretely: jax.Array,
    for_neighbour: jax.Array,
    for_damping: jax.Array,
) -> tuple[LocalSearchState, jax.Array]:
    """The state in its next phase, and the `()` `FollowUp` that this phase carries out.

    Unless the run `may_build` on its incumbent, the phase is a random restart. If it
    `steps_discretely`, all else waits. The last two are `()` uniform draws.
    """
    n, total = config.coordinates.size, neighbours.index_counts(config)[1]
    candidate = _next_neighbour(config, state, run, for_neighbour)
    has_follow_up = state.follow_up != int(FollowUp.NONE)
    may_scan = state.idle_scans * config.population_size < n * _idle_samples(config)
    may_scan &= state.scans_early | (n > 1 and not config.components.proposer.selects_points)

    # What comes before the sweep. After a discrete search that is the follow-up: every choice has
    # been tried once, and a sweep through many would take long.
    moves_optimum = may_build & _has_moved_optimum(config, state)
    scans_first = may_scan & state.scans_early & (state.follow_up == int(FollowUp.POLISH))
    follows_up_first = has_follow_up & state.is_in(Phase.DISCRETE_STEP)
    sweep_waits = moves_optimum | steps_discretely | scans_first | follows_up_first

    # Then the first sweep and any scans under way; then the follow-up; and last, a free choice.
    sweeps = may_build & candidate.is_in_first_sweep & ~sweep_waits
    keeps_scanning = may_build & (scans_first | (may_scan & state.is_in(Phase.COORDINATE_SCAN)))
    is_idle = may_build & ~(moves_optimum | sweeps | keeps_scanning | steps_discretely)
    follows_up, is_free = is_idle & has_follow_up, is_idle & ~has_follow_up
    tries_next = sweeps | (is_free & ~may_scan & candidate.is_drawn)
    follow_up = jnp.where(follows_up, state.follow_up, int(FollowUp.NONE))
    phases = {  # the last that applies, or else a search
        Phase.DAMPED_SEARCH: is_free & (for_damping < _CHANCE_OF_DAMPING * _share_of_reals(config)),
        Phase.COORDINATE_SCAN: keeps_scanning | (is_free & may_scan),
        Phase.POLISH: follow_up == int(FollowUp.POLISH),
        Phase.SCREENING: tries_next & candidate.is_screened,
        Phase.NEIGHBOUR_SEARCH: moves_optimum | (tries_next & ~candidate.is_screened),
        Phase.DISCRETE_STEP: steps_discretely,
    }
    neighbour = jnp.where(tries_next, candidate.neighbour, state.neighbour)
    sweep_ended = jnp.maximum(state.neighbours_passed, jnp.where(sweep_waits, 0, total))
    passed = jnp.where(tries_next, candidate.passed, sweep_ended)
    # Every array of the new phase depends on these, and XLA would work them out again for each.
    choice = materialised((last_that_applies(phases), follow_up, neighbour, passed))
    phase, follow_up, neighbour, passed = choice
    # A phase that goes on from the incumbent counts as having found it.
    improvement = jnp.where(follow_up > 0, jnp.finfo(config.dtype).tiny, 0).astype(config.dtype)
    return state.replace(
        phase=phase,
        age=jnp.zeros_like(state.age),
        is_over=jnp.zeros_like(state.age),
        neighbour=neighbour,
        neighbours_passed=passed,
        follow_up=state.follow_up - follow_up,
        idle_scans=jnp.where(follow_up == int(FollowUp.REFINE), 0, state.idle_scans),
        improvement=improvement,
        score_range=jnp.zeros_like(state.score_range),
    ), follow_up


class _NextNeighbour(NamedTuple):
    """The neighbour that the next phase would try. Each array is `()`.

    Attributes:
        neighbour: Its index. If it is tried, the state takes this, and `passed` as its count.
        is_in_first_sweep: Whether it is, and so is tried before the follow-up.
        is_drawn: Whether chance prefers it to a random restart.
        is_screened: Whether it begins with a screening.
    """

    neighbour: jax.Array
    passed: jax.Array
    is_in_first_sweep: jax.Array
    is_drawn: jax.Array
    is_screened: jax.Array


def _next_neighbour(
    config: Config, state: LocalSearchState, run: Run, uniform: jax.Array
) -> _NextNeighbour:
    of_categories, total = neighbours.index_counts(config)
    passed, never = state.neighbours_passed, jnp.zeros_like(state.neighbour, bool)
    if not _has_neighbour_searches(config):
        return _NextNeighbour(state.neighbour, passed, never, never, never)
    last = jnp.where(passed > 0, state.neighbour, (uniform * total).astype(jnp.int32))
    # The second word of a run's key never changes.
    index, steps = neighbours.next_neighbour(
        config, run.incumbent.point, last, with_integers=passed >= total, seed=run.key[1]
    )
    passed, is_screened = passed + steps, never
    may_screen = config.coordinates.real_count and not config.components.proposer.selects_points
    if may_screen and state.incumbent_gaussian:
        is_screened = (index < of_categories) & (passed <= _SWEEPS_WITH_SCREENING * total)
        is_screened &= state.incumbent_gaussian.sigma > 0
    is_drawn = (uniform < _CHANCE_OF_A_NEIGHBOUR) & (steps <= total)
    return _NextNeighbour(index, passed, passed <= total, is_drawn, is_screened)


def _has_neighbour_searches(config: Config) -> bool:
    """Whether the space has neighbours, and they leave something to search again."""
    leaves_variables = config.coordinates.size or config.conditions
    return bool(neighbours.index_counts(config)[1] and leaves_variables)


def _has_moved_optimum(config: Config, state: LocalSearchState) -> jax.Array | bool:
    """`()`, whether the last phase was a screening whose category moves the reals' optimum."""
    if not _has_neighbour_searches(config):
        return False
    has_widened = state.median_gap > _WIDENING * state.incumbent_median_gap
    return state.is_in(Phase.SCREENING) & has_widened


def _idle_samples(config: Config) -> jax.Array | int:
    """Those of each coordinate without much gain, after which scans end."""
    if config.components.proposer.selects_points:
        return _EARLY_IDLE_SAMPLES
    if config.coordinates.real_count or not (grid := config.coordinates.levels):
        return _IDLE_SAMPLES
    return jnp.minimum(2 * (grid.last.max(axis=0) - 1), _IDLE_SAMPLES)  # fewer for few values


def _give_up_distance(config: Config, state: LocalSearchState) -> jax.Array:
    of_categories, total = neighbours.index_counts(config)
    doublings = jnp.clip((state.neighbours_passed - 1) // max(total, 1), 0, _MOST_DOUBLINGS)
    is_category = state.neighbour < of_categories
    distance = jnp.where(is_category, _DISTANCE_FOR_A_CATEGORY, _DISTANCE_FOR_AN_INTEGER)
    distance = distance.astype(config.dtype) * (1 << doublings).astype(config.dtype)
    return jnp.where(state.is_in(Phase.NEIGHBOUR_SEARCH), distance, _DISTANCE_FOR_A_SEARCH)


def _share_of_reals(config: Config) -> float:
    return config.coordinates.real_count / max(config.coordinates.size, 1)


def _fixed_plus_one(config: Config, state: LocalSearchState, point: Point) -> Point:
    """That field of the state, for the phase that has been chosen and the incumbent `point`."""
    is_polish = state.is_in(Phase.POLISH)
    is_fixed = Point(None, is_polish, is_polish | state.is_in(Phase.COORDINATE_SCAN))
    by_kind = zip(state.fixed_plus_one, is_fixed, point, strict=True)
    own = Point(*(None if old is None else jnp.where(mask, x + 1, 0) for old, mask, x in by_kind))
    has_neighbour = state.is_in(Phase.SCREENING, Phase.NEIGHBOUR_SEARCH)
    return select(has_neighbour, neighbours.fixed_plus_one(config, point, state.neighbour), own)


def _around_incumbent(
    config: Config, state: LocalSearchState, point: Point, for_sigma: jax.Array
) -> Distribution:
    """A new distribution at the incumbent `point`, which is as wide as the phase needs."""
    mean = None
    if config.coordinates.size:
        centre = config.coordinates.centres(overridden(point, state.fixed_codes))
        mean = config.coordinates.unfolded(centre)
    new = algorithm.start(config, mean, jnp.ones_like(for_sigma))
    g, c, active = new.gaussian, new.categories, neighbours.active_codes(config, point)
    if g is not None:
        is_category = state.neighbour < neighbours.index_counts(config)[0]
        of_neighbour = jnp.where(is_category, _SIGMA_FOR_A_CATEGORY, _SIGMA_FOR_AN_INTEGER)
        is_scan = state.is_in(Phase.COORDINATE_SCAN)
        of_scan = jnp.where(state.scans_early, _EARLY_SCAN_SIGMA, _SCAN_SIGMA) * 4**-for_sigma
        sigma = jnp.where(is_scan, of_scan, _REFINING_SIGMA)
        sigma = jnp.where(state.is_in(Phase.NEIGHBOUR_SEARCH), of_neighbour, sigma)
        # The incumbent says nothing of the variables of other branches, so they begin wide.
        scaling = jnp.where(of_coordinates(active), 1, 1 / sigma)
        g = g.replace(sigma=sigma, scaling=scaling)
    if c is not None:
        chosen = jnp.where(active.categories, point.categories, -1)
        c = categorical.mix_in(c, c.table.weighted_counts(chosen[None], jnp.ones_like(c.q[:1])), 1)
        c = categorical.correct_margin(c, jnp.broadcast_to(config.rates.margin, chosen.shape))
    return new.replace(gaussian=g, categories=c)


def _shaped_like(g: Gaussian, other: Gaussian) -> Gaussian:
    """A round `g` with the covariance of `other`, scaled so that its widest deviation stays σ."""
    shaped = g.replace(covariance=other.covariance, scaling=jnp.sign(other.scaling))
    return shaped.replace(sigma=g.sigma * g.sigma / shaped.deviations().max(axis=0))
