"""The arguments of a `Float` of which some are traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._numbers import unwrapped


class TracedArguments(NamedTuple):
    """Each is the traced array that was given, or `None` if it is known.

    A space is static, so it keeps only a stand-in for such a `Float`, in which these are left open.
    Their values reach the search as data.
    """

    low: jax.Array | None
    high: jax.Array | None
    init: jax.Array | None
    sigma: jax.Array | None

    @classmethod
    def among(cls, *arguments: Any) -> "TracedArguments":
        """The traced ones of those four arguments. A list may mix tracers with numbers."""
        return cls(
            *(jnp.asarray(unwrapped(x)) if _checks.is_traced(x) else None for x in arguments)
        )

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the arguments that are traced."""
        return tuple(name for name, x in self._asdict().items() if x is not None)

    def or_else(self, name: str, known: object) -> Any:
        """The argument `name` if it is traced, and otherwise its `known` value, if that is one."""
        own = getattr(self, name)
        return own if own is not None else known if isinstance(known, np.ndarray) else None
