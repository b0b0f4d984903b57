"""`jax.jit` for whole searches: quick to compile, and with a bound on what it keeps."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from catcma_jax import _checks

MOST_KEPT = 64  # compiled functions; a search has three or four
# On the CPU, higher levels unroll the loops over the lanes: that nearly doubles the time to
# compile a search, and takes a tenth off running it.
_CPU_OPTIONS = {"xla_backend_optimization_level": 1}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit a function of pytrees. Their structure is all that is static."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost jit may have options.
        is_quick = _checks.is_outermost() and jax.default_backend() == "cpu"
        return _jitted(function, jax.tree.structure(arguments), is_quick)(*arguments)

    return call


@functools.lru_cache(maxsize=MOST_KEPT)
def _jitted(function: Callable[..., Any], structure: Any, is_quick: bool) -> Callable[..., Any]:
    # JAX drops what it compiled for this copy of the function when the copy is dropped.
    copy = functools.update_wrapper(functools.partial(function), function)
    return jax.jit(copy, compiler_options=_CPU_OPTIONS if is_quick else None)
