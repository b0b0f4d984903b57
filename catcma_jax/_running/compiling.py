"""`jax.jit` for whole searches, tuned to compile quickly."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from catcma_jax import _checks

# On the CPU, higher levels unroll the loops over the lanes: that nearly doubles the time to
# compile a search, and takes a tenth off running it.
_CPU_OPTIONS = {"xla_backend_optimization_level": 1}


def compiled(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Jit a function whose first `static` arguments are static."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnums=range(static))
        quick = jax.jit(function, static_argnums=range(static), compiler_options=_CPU_OPTIONS)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            # Only an outermost jit may have options.
            is_outermost = not _checks.is_traced(jax.device_put(False))
            return (quick if is_outermost and jax.default_backend() == "cpu" else plain)(*arguments)

        return call

    return decorate
