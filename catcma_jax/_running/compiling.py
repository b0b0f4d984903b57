"""`jax.jit` for whole searches: quick to compile, and with a bound on what it keeps."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from catcma_jax import _checks
from catcma_jax._kernels.fusion import as_one_kernel

MOST_KEPT = 64  # compiled functions; a search has three to five
# Higher levels unroll the loops over the lanes, which is slow to compile and gains nothing.
_LEVEL = "xla_backend_optimization_level", 1
# Where XLA still has its older code generator, that compiles twice as fast. Small arrays run nearly
# as fast, and large ones half as fast.
_OLDER_GENERATOR = "xla_cpu_use_fusion_emitters", False

Function = Callable[..., Any]


def compiled(function: Function, hasty: bool = False) -> Function:
    """Jit a function of pytrees. Their structure is all that is static."""

    @functools.wraps(function)
    @jax.debug_nans(False)  # NaN stands for what is absent, such as a target
    def call(*arguments: Any) -> Any:
        structure = jax.tree.structure(arguments)
        if not _checks.is_outermost():  # only an outermost jit may have options
            return _jitted(function, structure, ())(*arguments)
        result = _jitted(function, structure, _options(hasty))(*arguments)
        # Among several hosts, the next program's collectives could overtake these, and all hang.
        return jax.block_until_ready(result) if jax.process_count() > 1 else result

    return call


def hastily_compiled(function: Function) -> Function:
    """As `compiled`, for work that is small or seldom done."""
    return compiled(function, hasty=True)


def compiled_together(examples: dict[Function, tuple[Any, ...]]) -> dict[Function, Function]:
    """Each function, from the leaves of arguments like these to those of its result.

    XLA compiles one while the next is traced, so the largest should come first.
    """
    futures = {}
    for function, arguments in examples.items():
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves))
        futures[function] = _executable(function, structure, types, _options(hasty=True))
    return {function: future.result() for function, future in futures.items()}


@functools.lru_cache(maxsize=MOST_KEPT)
def _jitted(function: Function, structure: Any, options: tuple[Any, ...]) -> Function:
    # JAX drops what it compiled for this copy of the function when the copy is dropped.
    copy = functools.update_wrapper(functools.partial(function), function)
    return jax.jit(copy, compiler_options=dict(options))


@functools.lru_cache(maxsize=MOST_KEPT)
def _executable(
    function: Function, structure: Any, types: tuple[Any, ...], options: tuple[Any, ...]
) -> Future[Any]:
    def of_leaves(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    program = as_one_kernel(of_leaves) if _OLDER_GENERATOR in options else of_leaves
    program.__name__ = function.__name__
    lowered = jax.jit(program, compiler_options=dict(options)).lower(*types)
    worker = ThreadPoolExecutor(1, "catcma-compiler")
    future = worker.submit(lowered.compile)
    worker.shutdown(wait=False)
    return future


def _options(hasty: bool) -> tuple[Any, ...]:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if (getattr(device, "platform", device) or jax.default_backend()) != "cpu":
        return ()
    generator = (_OLDER_GENERATOR,) if hasty and _has_older_generator() else ()
    if jax.config.read("jax_disable_most_optimizations"):
        return ((_LEVEL[0], 0), *generator)
    return generator if _LEVEL[0] in os.environ.get("XLA_FLAGS", "") else (_LEVEL, *generator)


@functools.cache
def _has_older_generator() -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict([_OLDER_GENERATOR])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
