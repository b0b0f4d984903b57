"""Where the search of a `Float` begins, and how widely."""

from types import ModuleType
from typing import TypeVar

import jax
import numpy as np

SHARE_OF_WIDTH = 0.25  # the default starting standard deviation, as a share of the range
_LEAST_GUESS = 1e-30  # an `init` below this counts as 0
_SMALL_BY_CHANCE = 1e-6  # as a share of the largest in an `init` with both signs

_Array = TypeVar("_Array", np.ndarray, jax.Array)


def first_distribution(
    xp: ModuleType,
    low: _Array,
    high: _Array,
    init: _Array | None,
    sigma: _Array | None,
    log: bool,
    guesses_units: bool,
) -> tuple[_Array, _Array]:
    """The starting mean and spread, in decades if `log`, from `(size,)` arguments of one `Float`.

    If it `guesses_units`, `init` gives the scale wherever nothing else does. `xp` is `numpy` or
    `jax.numpy`.
    """
    if log:
        low = xp.log10(low)
        high = xp.log10(high)
    boxed = xp.isfinite(low) & xp.isfinite(high)
    # With one bound only, and zero outside it, that bound is the only hint of the scale.
    size = 0 if log else xp.abs(xp.clip(0, low, high))
    spread = xp.where(boxed, high / 2 - low / 2, 0) * (2 * SHARE_OF_WIDTH)
    spread = xp.where(boxed, spread, xp.maximum(1, SHARE_OF_WIDTH * size))
    if sigma is not None:
        spread = sigma
    if init is None:
        centre = xp.where(boxed, low, 0) / 2 + xp.where(boxed, high, 0) / 2
        return xp.where(boxed, centre, xp.clip(0, low + spread, high - spread)), spread
    if guesses_units and sigma is None and not log:
        spread = xp.where(boxed, spread, _spread_of_guess(xp, spread, init, low, high))
    return xp.log10(init) if log else init, spread


def _spread_of_guess(
    xp: ModuleType, usual: _Array, guess: _Array, low: _Array, high: _Array
) -> _Array:
    """The `usual` spreads, brought within a factor of 4 of the size of each guessed value.

    All are `(size,)`, and each element has at most one finite bound. A guess of 0 says nothing.
    """
    size = xp.abs(guess)
    largest = size.max(initial=0)
    # Among numbers of both signs, such as weights, some lie near 0 by chance.
    has_both_signs = (guess.min(initial=0) < 0) & (guess.max(initial=0) > 0)
    size = xp.where(has_both_signs & (size > _SMALL_BY_CHANCE * largest), largest, size)
    bound = xp.abs(xp.where(xp.isfinite(low), low, xp.where(xp.isfinite(high), high, 0)))
    guessed = xp.clip(usual, SHARE_OF_WIDTH * size, xp.maximum(size, bound) / SHARE_OF_WIDTH)
    return xp.where(size > _LEAST_GUESS, guessed, usual)
