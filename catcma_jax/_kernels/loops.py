"""Loops, in forms that spare an accelerator needless kernels and waits for the host."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from catcma_jax._kernels.record import Tree, select

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")

_MOST_UNROLLED = 16  # steps; more would be slow to compile


def scan(
    step: Callable[[Tree, _Input], tuple[Tree, _Output]],
    start: Tree,
    inputs: _Input,
    length: int | None = None,
    cpu_unroll: int = 1,
) -> tuple[Tree, _Output]:
    """`lax.scan`. An accelerator unrolls it, to spare the kernels for a counter and for copies."""
    step = jax.jit(step)  # so that it is traced once
    length = length or len(jax.tree.leaves(inputs)[0])

    def unrolled(times: int) -> Callable[[], tuple[Tree, _Output]]:
        return lambda: lax.scan(step, start, inputs, length, unroll=times)

    elsewhere = unrolled(length if length <= _MOST_UNROLLED else 2)
    return lax.platform_dependent(cpu=unrolled(cpu_unroll), default=elsewhere)


def repeat(count: int, step: Callable[[Tree], Tree], start: Tree, cpu_unroll: int = 1) -> Tree:
    """`step` applied `count >= 1` times, by `scan`."""
    return scan(lambda x, _: (step(x), None), start, None, count, cpu_unroll)[0]


def repeat_while(
    is_unfinished: Callable[[Tree], jax.Array], step: Callable[[Tree], Tree], start: Tree, most: int
) -> Tree:
    """A `while_loop` of at most `most` steps. `is_unfinished` gives one boolean for all lanes.

    The CPU stops early. An accelerator would wait for the host at each test, so it takes all the
    steps and discards those after the condition turns false.
    """
    step = jax.jit(step)  # so that it is traced once

    def until_finished(start: Tree) -> Tree:
        return lax.while_loop(
            lambda loop: is_unfinished(loop[0]) & (loop[1] < most),
            lambda loop: (step(loop[0]), loop[1] + 1),
            (start, 0),
        )[0]

    def all_of_them(start: Tree) -> Tree:
        return lax.fori_loop(0, most, lambda _, x: select(is_unfinished(x), step(x), x), start)

    return lax.platform_dependent(start, cpu=until_finished, default=all_of_them)


def repeat_in_blocks(
    is_unfinished: Callable[[Tree], jax.Array], step: Callable[[Tree], Tree], start: Tree, size: int
) -> Tree:
    """A `while_loop` whose condition an accelerator tests only once in `size` steps.

    It may therefore take up to `size - 1` steps too many, which `step` must make harmless. The CPU
    tests after every step.
    """
    step = jax.jit(step)  # so that it is traced once

    def block(x: Tree) -> Tree:
        return lax.platform_dependent(
            x, cpu=step, default=lambda x: lax.fori_loop(0, size, lambda _, x: step(x), x)
        )

    return lax.while_loop(is_unfinished, block if size > 1 else step, start)
