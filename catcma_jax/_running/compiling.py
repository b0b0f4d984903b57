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


# Where XLA still has its older code generator, that compiles twice as fast, and runs half as fast.
_HASTY_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Any], hasty: bool = False) -> Callable[..., Any]:
    """Jit a function of pytrees. Their structure is all that is static.

    It is `hasty` if its time to run matters less than its time to compile.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only an outermost jit may have options.
        has_options = _checks.is_outermost() and (hasty or jax.default_backend() == "cpu")
        return _jitted(function, jax.tree.structure(arguments), has_options, hasty)(*arguments)

    return call


def hastily_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for work that is done seldom or beside a Python objective."""
    return compiled(function, hasty=True)


@functools.lru_cache(maxsize=MOST_KEPT)
def _jitted(
    function: Callable[..., Any], structure: Any, has_options: bool, hasty: bool
) -> Callable[..., Any]:
    # JAX drops what it compiled for this copy of the function when the copy is dropped.
    copy = functools.update_wrapper(functools.partial(function), function)
    if not has_options:
        return jax.jit(copy)
    return jax.jit(copy, compiler_options=_CPU_OPTIONS | (_known_hasty_options() if hasty else {}))


@functools.cache
def _known_hasty_options() -> dict[str, Any]:
    try:
        jax.jit(lambda: None, compiler_options=_HASTY_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _HASTY_OPTIONS
