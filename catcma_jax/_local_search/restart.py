"""From the end of one phase to the beginning of the next."""

import jax
import jax.numpy as jnp

from catcma_jax._core import algorithm
from catcma_jax._core.algorithm import Distribution
from catcma_jax._core.config import Config
from catcma_jax._core.restarts import Inits, RandomStart
from catcma_jax._core.run import Run
from catcma_jax._core.termination import can_build_on
from catcma_jax._distributions import categorical
from catcma_jax._kernels.fusion import materialised
from catcma_jax._kernels.lanes import where_needed
from catcma_jax._kernels.record import select
from catcma_jax._local_search import neighbours, transitions
from catcma_jax._local_search.discrete.search import DiscreteSearch, combines_moves
from catcma_jax._local_search.phase import RANDOM_SEARCHES, Opening, Phase, is_one_of
from catcma_jax._local_search.phases import annealing, follow_up, random_search, sweep
from catcma_jax._local_search.state import LocalSearch
from catcma_jax._local_search.transitions import Choice, If
from catcma_jax._space.point import Point, of_coordinates, overridden

# How a phase opens unless it says otherwise.
_SIGMA = 0.03
_GIVE_UP_DISTANCE = 10


def next_phase(
    config: Config, search: LocalSearch, run: Run, inits: Inits, when: jax.Array
) -> tuple[LocalSearch, Distribution]:
    """The local search and the distribution at the beginning of the next phase.

    Args:
        config: The run's.
        search: The local search at the end of a phase.
        run: The run at that moment. If no restart is due, the caller has cut the phase short.
        inits: For a random search.
        when: `()`, whether the result will be used.
    """
    start = RandomStart.drawn(config, run)
    for_neighbour, for_damping, for_sigma = start.spare_uniforms
    search = search.after_phase(config, run)
    search = _in_next_phase(config, search, run, for_neighbour, for_damping)
    opening = _opening(config, search, run.incumbent.point, for_sigma)
    progress = search.progress.replace(
        give_up_distance=opening.give_up_distance, fixed_plus_one=opening.fixed_plus_one
    )

    def random_start(_: Distribution) -> Distribution:
        return start.distribution(config, run, inits)

    def step(discrete: DiscreteSearch) -> DiscreteSearch:
        return discrete.step(config, run.incumbent, ~jnp.asarray(run.continues_search), run.key)

    d = _around(config, run.incumbent.point, progress.fixed_codes, jnp.asarray(opening.sigma))
    d = d.replace(gaussian=select(jnp.asarray(opening.resumes), search.basin.gaussian, d.gaussian))
    d = d.replace(annealer=annealing.annealer_for(config, progress, run))
    d = where_needed(when & progress.is_in(*RANDOM_SEARCHES), random_start, d)
    discrete = search.discrete
    if discrete is not None:
        discrete = where_needed(progress.is_in(Phase.DISCRETE_STEP), step, discrete)
    return search.replace(progress=progress, discrete=discrete), d


def _in_next_phase(
    config: Config, search: LocalSearch, run: Run, for_neighbour: jax.Array, for_damping: jax.Array
) -> LocalSearch:
    """The local search in the phase that the table gives, from two `()` uniform draws."""
    ended = search.progress
    neighbour = search.sweep.next_neighbour(config, run, search.basin, for_neighbour)
    may_build = can_build_on(run.incumbent, run.status) & run.is_restart_due(fresh=False)
    has_discrete = search.discrete is not None
    scans_may_pay = search.scans.may_pay(config)
    holds: dict[If, jax.Array | bool] = {
        If.MUST_BEGIN_ANEW: ~may_build,
        If.DISCRETE_SEARCH_IS_DUE: has_discrete and ended.has_won | combines_moves(config),
        If.DISCRETE_SEARCH_GOES_ON: run.continues_search,
        If.OPTIMUM_HAS_MOVED: sweep.has_moved_optimum(config, ended, search.basin),
        If.ANNEALING_GOES_ON: annealing.goes_on(config, run),
        If.ANNEALING_HAS_WON: search.annealing is not None and ended.has_won,
        If.ANNEALING_IS_DUE: search.annealing is not None and search.annealing.is_due(config),
        If.EARLY_SCAN_IS_DUE: scans_may_pay & search.scans.come_early & search.follow_up.is_polish,
        If.FIRST_SWEEP_GOES_ON: neighbour.is_in_first_sweep,
        If.FOLLOW_UP_IS_OWED: search.follow_up.is_owed,
        If.SCANS_MAY_PAY: scans_may_pay,
        If.NEIGHBOUR_IS_DRAWN: neighbour.is_drawn,
        If.DAMPING_IS_DRAWN: random_search.is_damping_drawn(config, for_damping),
        If.ALWAYS: True,
    }
    choices = {Choice.NEXT_NEIGHBOUR: neighbour.phase, Choice.FOLLOW_UP: search.follow_up.phase}
    decision = transitions.decide(ended, holds, choices)

    place = select(decision.ends_first_sweep, search.sweep.past_the_first(config), search.sweep)
    place = select(decision.tries_next_neighbour, neighbour.sweep, place)
    # Every array of the new phase depends on these, and XLA would work them out again for each.
    phase, place = materialised((decision.phase, place))
    is_follow_up = is_one_of(phase, *follow_up.FOLLOW_UPS)
    progress = ended.replace(
        phase=phase,
        age=jnp.zeros_like(ended.age),
        is_over=jnp.zeros_like(ended.is_over),
        improvement=jnp.where(is_follow_up, jnp.finfo(config.dtype).tiny, 0).astype(config.dtype),
        score_range=jnp.zeros_like(ended.score_range),
    )
    return search.replace(
        progress=progress,
        follow_up=search.follow_up.before(phase),
        sweep=place,
        scans=search.scans.before(phase),
    )


def _opening(config: Config, search: LocalSearch, incumbent: Point, uniform: jax.Array) -> Opening:
    """How the present phase begins, with an array in every field. `uniform` is a `()` draw."""
    by_phase = {
        **follow_up.openings(incumbent),
        **search.sweep.openings(config, incumbent),
        **search.scans.openings(incumbent, uniform),
        **annealing.openings(incumbent),
    }
    opening = Opening(
        resumes=jnp.zeros_like(uniform, bool),
        sigma=jnp.full_like(uniform, _SIGMA),
        give_up_distance=jnp.full_like(uniform, _GIVE_UP_DISTANCE),
        fixed_plus_one=jax.tree.map(jnp.zeros_like, search.progress.fixed_plus_one),
    )
    for phase, own in by_phase.items():
        is_present = search.progress.is_in(phase)
        changes = {
            name: select(is_present, value, getattr(opening, name))
            for name, value in own._asdict().items()
            if value is not None
        }
        opening = opening._replace(**changes)
    return opening


def _around(config: Config, incumbent: Point, fixed: Point, sigma: jax.Array) -> Distribution:
    """A new distribution with a `()` σ, at the incumbent with the `fixed` codes in its place."""
    mean = None
    if config.coordinates.size:
        centre = config.coordinates.centres(overridden(incumbent, fixed))
        mean = config.coordinates.unfolded(centre)
    d = algorithm.start(config, mean, jnp.ones_like(sigma))
    is_active = neighbours.active_codes(config, incumbent)
    if (g := d.gaussian) is not None:
        # The incumbent says nothing of the variables of other branches, so they begin wide.
        scaling = jnp.where(of_coordinates(is_active), 1, 1 / sigma)
        d = d.replace(gaussian=g.replace(sigma=sigma, scaling=scaling))
    if (c := d.categories) is not None:
        chosen = jnp.where(is_active.categories, incumbent.categories, -1)
        c = categorical.mix_in(c, c.table.weighted_counts(chosen[None], jnp.ones_like(c.q[:1])), 1)
        c = categorical.correct_margin(c, jnp.broadcast_to(config.rates.margin, chosen.shape))
        d = d.replace(categories=c)
    return d
