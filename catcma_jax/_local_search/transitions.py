"""Which phase of the local search follows which."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from catcma_jax._local_search.phase import SEARCHES, Phase
from catcma_jax._local_search.progress import Progress


class If(enum.Enum):
    """What may hold when a phase has ended. Each value says when it does."""

    MUST_BEGIN_ANEW = "There is no finite incumbent, the run has diverged, or the caller forces it."
    DISCRETE_SEARCH_IS_DUE = (
        "There are constraints or no reals; or a search won among many choices."
    )
    DISCRETE_SEARCH_GOES_ON = "The discrete search has not yet run out of patience."
    OPTIMUM_HAS_MOVED = "The screened category has moved the optimum of the reals."
    ANNEALING_GOES_ON = "Its cycle is not over, or the space has nothing but arrangements."
    ANNEALING_HAS_WON = "It has found a new incumbent, to which the other variables should adapt."
    ANNEALING_IS_DUE = "A search has won, or the annealer is behind its share of the time."
    EARLY_SCAN_IS_DUE = "Costly evaluations have failed, and a search has paused for scans."
    FIRST_SWEEP_GOES_ON = "A category is left that was not tried since a search last won."
    FOLLOW_UP_IS_OWED = "The phase that found the incumbent stopped before it had converged."
    SCANS_MAY_PAY = "Coordinate scans have gained much of late, or have hardly been tried."
    NEIGHBOUR_IS_DRAWN = "By chance, four times in five."
    DAMPING_IS_DRAWN = "By chance, up to three times in five."
    ALWAYS = "Always."


class Choice(enum.Enum):
    """One of several phases, which a record picks among."""

    NEXT_NEIGHBOUR = "A screening, for a category in the first two sweeps; else a neighbour search."
    FOLLOW_UP = "A polish after a search, a resumed search after a neighbour, else a refining one."


class Transition(NamedTuple):
    """After one of these phases, if the condition holds, comes the next."""

    after: tuple[Phase, ...]
    condition: If
    comes: Phase | Choice


_ANY = tuple(Phase)
_SCREENING = (Phase.SCREENING,)
_SCAN = (Phase.COORDINATE_SCAN,)
_DISCRETE_STEP = (Phase.DISCRETE_STEP,)
_ANNEALING = (Phase.ANNEALING,)

# A run begins with a `SEARCH`. Whenever a phase ends, the first row that applies gives the next.
# `SEARCHES` are the phases with every variable free. A phase *wins* if it finds a new incumbent.
# fmt: off
TRANSITIONS = (
    Transition(_ANY,           If.MUST_BEGIN_ANEW,         Phase.SEARCH),
    Transition(SEARCHES,       If.DISCRETE_SEARCH_IS_DUE,  Phase.DISCRETE_STEP),
    Transition(_DISCRETE_STEP, If.DISCRETE_SEARCH_GOES_ON, Phase.DISCRETE_STEP),
    Transition(_SCREENING,     If.OPTIMUM_HAS_MOVED,       Phase.NEIGHBOUR_SEARCH),
    Transition(_ANNEALING,     If.ANNEALING_GOES_ON,       Phase.ANNEALING),
    Transition(_ANNEALING,     If.ANNEALING_HAS_WON,       Choice.FOLLOW_UP),
    Transition(_ANY,           If.ANNEALING_IS_DUE,        Phase.ANNEALING),
    Transition(_ANY,           If.EARLY_SCAN_IS_DUE,       Phase.COORDINATE_SCAN),
    # The discrete search has tried every choice once, and a sweep through many would take long.
    Transition(_DISCRETE_STEP, If.FOLLOW_UP_IS_OWED,       Choice.FOLLOW_UP),
    Transition(_ANY,           If.FIRST_SWEEP_GOES_ON,     Choice.NEXT_NEIGHBOUR),
    Transition(_SCAN,          If.SCANS_MAY_PAY,           Phase.COORDINATE_SCAN),
    Transition(_ANY,           If.FOLLOW_UP_IS_OWED,       Choice.FOLLOW_UP),
    Transition(_ANY,           If.SCANS_MAY_PAY,           Phase.COORDINATE_SCAN),
    Transition(_ANY,           If.NEIGHBOUR_IS_DRAWN,      Choice.NEXT_NEIGHBOUR),
    Transition(_ANY,           If.DAMPING_IS_DRAWN,        Phase.DAMPED_SEARCH),
    Transition(_ANY,           If.ALWAYS,                  Phase.SEARCH),
)
# fmt: on
_ROW_OF_THE_FIRST_SWEEP = [row.condition for row in TRANSITIONS].index(If.FIRST_SWEEP_GOES_ON)


class Decision(NamedTuple):
    """What the row that applies means for the run. Each array is `()`.

    Attributes:
        phase: The next `Phase`.
        tries_next_neighbour: Whether the sweep moves on for it.
        ends_first_sweep: Whether the first sweep is over, and does not just wait for this phase.
    """

    phase: jax.Array
    tries_next_neighbour: jax.Array
    ends_first_sweep: jax.Array


def decide(
    ended: Progress, holds: Mapping[If, jax.Array | bool], choices: Mapping[Choice, jax.Array]
) -> Decision:
    """Look up the first row of `TRANSITIONS` that applies.

    Args:
        ended: The phase that has ended.
        holds: `()` for each condition. A plain `False` keeps its rows out of the compiled program.
        choices: For each `Choice`, the `()` value of the phase that it now stands for.
    """
    phase = jnp.zeros_like(ended.phase)
    tries_next_neighbour = ends_first_sweep = phase.astype(bool)
    for number, row in reversed(list(enumerate(TRANSITIONS))):
        if (applies := holds[row.condition]) is False:
            continue
        if row.after != _ANY:
            applies &= ended.is_in(*row.after)
        comes = choices[row.comes] if isinstance(row.comes, Choice) else row.comes.value
        ends = number > _ROW_OF_THE_FIRST_SWEEP or row.condition is If.MUST_BEGIN_ANEW
        tries = row.comes is Choice.NEXT_NEIGHBOUR
        phase = jnp.where(applies, comes, phase)
        tries_next_neighbour = jnp.where(applies, tries, tries_next_neighbour)
        ends_first_sweep = jnp.where(applies, ends, ends_first_sweep)
    return Decision(phase, tries_next_neighbour, ends_first_sweep)
