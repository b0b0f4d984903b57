"""The containers around a space's variables: filling them, and finding values in a user's own."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from catcma_jax._kernels.record import Fixed
from catcma_jax._space.variable import Variable

LEFT_OUT = object()


class Outline(NamedTuple):
    """One container. Unlike a pytree's structure, it knows the order in which a dict was written.

    Attributes:
        node: The structure of this container alone.
        keys: The key of each child, in JAX's order.
        children: An `Outline`, a `Fixed` object, or `None` for a variable.
        declared: The keys of a plain dict, as they were written.
    """

    node: Any
    keys: tuple[Any, ...]
    children: tuple[Any, ...]
    declared: tuple[Any, ...] | None


def outline_of(space: Any) -> Outline | Fixed | None:
    """The outline of a pytree whose leaves are variables."""
    if isinstance(space, Variable | Fixed):
        return space if isinstance(space, Fixed) else None
    children, node = jax.tree.flatten_with_path(space, is_leaf=lambda x: x is not space)
    keys = tuple(path[0] for path, _ in children)
    declared = tuple(space) if type(space) is dict else None
    return Outline(node, keys, tuple(outline_of(child) for _, child in children), declared)


def fill(outline: Any, values: Iterator[Any], as_declared: bool) -> Any:
    """The containers, with the next of `values` in the place of each variable."""
    if not isinstance(outline, Outline):
        return next(values) if outline is None else outline.value
    filled = outline.node.unflatten([fill(x, values, as_declared) for x in outline.children])
    return (
        {key: filled[key] for key in outline.declared}
        if as_declared and outline.declared
        else filled
    )


def find(outline: Any, given: Any, path: str) -> Iterator[Any]:
    """What stands for each variable in `given`, or `LEFT_OUT` where a dict lacks it.

    A list may stand for a tuple, and a string for another key, as they do after JSON.
    """
    if not isinstance(outline, Outline):
        if outline is None:
            yield given
        return
    parts = [LEFT_OUT] * len(outline.keys) if given is LEFT_OUT else _parts(outline, given, path)
    for key, child, part in zip(outline.keys, outline.children, parts, strict=True):
        yield from find(child, part, f"{path}{key}")


def _parts(outline: Outline, given: Any, path: str) -> Sequence[Any]:
    kind = outline.node.node_data()[0]
    if issubclass(kind, Mapping) and isinstance(given, Mapping):
        names = [key.key for key in outline.keys]
        known = {str(name): name for name in names} | {name: name for name in names}
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f"{path} has {unknown[0]!r}, and the space has only {names[:20]} there."
            )
        named = {known[name]: part for name, part in given.items()}
        return [named.get(name, LEFT_OUT) for name in names]
    if issubclass(kind, list | tuple) and isinstance(given, list | tuple):
        if len(given) != len(outline.keys):
            raise ValueError(f"{path} has {len(given)} items, and the space {len(outline.keys)}.")
        return given
    try:
        return outline.node.flatten_up_to(given)
    except (TypeError, ValueError):
        raise ValueError(
            f"{path} must be a {kind.__name__} like the space's, not {type(given).__name__}."
        ) from None
