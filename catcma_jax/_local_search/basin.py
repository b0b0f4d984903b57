"""What the local search knows of the incumbent's surroundings."""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._distributions.gaussian import Gaussian
from catcma_jax._kernels.record import Record, select
from catcma_jax._local_search.phase import Phase
from catcma_jax._local_search.progress import Progress


class Basin(Record):
    """The end of the last phase whose Gaussian found an incumbent. Before any, it is all zeros.

    Attributes:
        gaussian: That Gaussian, or `None` if the space has only categories.
        median_gap: `()`, the median gap of its last generations.
    """

    gaussian: Gaussian | None
    median_gap: jax.Array

    @classmethod
    def unknown(cls, g: Gaussian | None, zero: jax.Array) -> Self:
        """Zeros, shaped like the Gaussian `g`. `zero` is a `()` score."""
        return cls(jax.tree.map(jnp.zeros_like, g), zero)

    def after(self, config: Config, ended: Progress, g: Gaussian | None) -> Self:
        """The basin once a phase has `ended`, with `g` as its last Gaussian."""
        has_adapted = ~ended.is_in(Phase.COORDINATE_SCAN, Phase.DISCRETE_STEP)
        if config.arrangements:
            has_adapted &= ~ended.is_in(Phase.ANNEALING)
        return select(ended.has_won & has_adapted, type(self)(g, ended.median_gap), self)
