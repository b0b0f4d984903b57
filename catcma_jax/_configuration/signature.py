"""The text that says which space and optimiser a state belongs to. Checkpoints store it."""

import re

from catcma_jax._configuration.components import (
    has_surrogate,
    is_noisy,
    uses_gradient,
    with_surrogate,
)
from catcma_jax._core.config import Config
from catcma_jax._space.kinds.coordinates import Coordinates
from catcma_jax._space.space import Space

_GUESSED_UNITS = "units = from init"


def signature(space: Space, config: Config) -> str:
    """A line for each variable and setting that a state must match. Its spelling cannot change.

    A single run's population size is not among them: its state can be stepped with any.
    """
    lines = [
        space.description,
        f"variant = {config.variant.name}",
        f"covariance = {config.covariance}",
        f"surrogate = {has_surrogate(config)}",
        f"dtype = {config.dtype}",
    ]
    if space.guesses_units:
        lines.append(_GUESSED_UNITS)
    if is_noisy(config):
        lines.append("noisy = True")
    if uses_gradient(config):
        lines.append("gradient = True")
    if config.region:
        lines.append(f"where = a function that gives {len(config.region.guides)} guiding numbers")
    if config.constraints:
        lines.append(f"constraints = {config.constraints}")
    return "\n".join([*lines, *config.signature_lines])


def in_stored_units(space: Space, config: Config, stored: str) -> tuple[Space, Config]:
    """A space and its configuration, in the coordinates of the state with the `stored` signature.

    A search that began before checkpoints had format 4 did not take units from `init`, and keeps
    the coordinates that it had.
    """
    if not space.guesses_units or _GUESSED_UNITS in stored or not stored:
        return space, config
    space = space.without_guessed_units()
    return space, config.replace(coordinates=Coordinates.of(space))


def with_stored_surrogate(config: Config, stored: str) -> Config:
    """A configuration that can step the state with the `stored` signature, if that has a surrogate.

    A search gets one by its budget, which an optimiser that takes its state over does not know.
    """
    if has_surrogate(config) or "\nsurrogate = True\n" not in stored:
        return config
    return with_surrogate(config, True)


def first_difference(expected: str, got: str) -> str:
    """The first line that each of two signatures has and the other lacks, for an error message."""
    wanted, given = expected.splitlines(), got.splitlines()
    missing, extra = set(wanted) - set(given), set(given) - set(wanted)
    want = next((line for line in wanted if line in missing), "nothing more")
    have = next((line for line in given if line in extra), "nothing like it")
    text = f"expected {want}, but got {have}"
    return re.sub(r"(expected|but got) team = Lineup", r"\1 the sizes ", text)
