"""The codes of permutations, subsets and their like, side by side."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels import random
from catcma_jax._kernels.lanes import each_lane
from catcma_jax._space.arrangements.base import UNIFORMS_OF_A_MOVE, Arrangement
from catcma_jax._space.kinds.mutation import MutationDraws

_MOST_FEATURES = 65_521  # of one description. It is a prime, modulo which any further ones overlap.
_MOST_COUNTED = 2**60


class FeatureLayout(NamedTuple):
    """Where each description of each variable lies.

    Attributes:
        present: Its slice of the `(F,)` features that a point has.
        possible: Its slice of the numbers that those may be.
    """

    present: list[slice]
    possible: list[slice]


@dataclasses.dataclass(frozen=True)
class Arrangements:
    """The `Arrangement`s of a space, with `(N_ar,)` codes in all.

    Its methods are for one point without lanes, unless they say otherwise.
    """

    variables: tuple[Arrangement, ...]

    uniforms_of_a_move = 1 + UNIFORMS_OF_A_MOVE

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each variable's slice of the codes."""
        return _slices([variable.shape[0] for variable in self.variables])

    @functools.cached_property
    def first(self) -> np.ndarray:
        """Any valid codes."""
        return np.concatenate([variable._first for variable in self.variables], dtype=np.int32)

    @property
    def variable_of(self) -> np.ndarray:
        """`(N_ar,)`, the number of the variable that each code belongs to."""
        return np.repeat(np.arange(len(self.variables)), [x.shape[0] for x in self.variables])

    @property
    def move_count(self) -> int:
        """About how many useful moves lead from a point."""
        return sum(variable._move_count for variable in self.variables)

    def value_counts(self) -> np.ndarray:
        """`(N_ar,)`, how many values each variable has, at its first code; and else 1."""
        counts = np.ones(len(self.first), np.int64)
        for variable, span in zip(self.variables, self.spans, strict=True):
            counts[span.start] = min(variable._value_count, _MOST_COUNTED)
        return counts

    def random(self, key: jax.Array, stream: int, count: int) -> jax.Array:
        """`(count, N_ar)` random codes, from a `(2,)` key. This method has lanes."""

        def of_one_point(words: jax.Array) -> jax.Array:
            keys = jax.random.wrap_key_data(words, impl="threefry2x32")
            parts = [variable._random(keys[i]) for i, variable in enumerate(self.variables)]
            return jnp.concatenate(parts, dtype=jnp.int32)

        words = random.bits(key, stream, (count, len(self.variables), 2))
        return each_lane(jax.vmap(of_one_point))(words)

    def moved(self, codes: jax.Array, may_move: jax.Array, uniforms: jax.Array) -> jax.Array:
        """The codes after a random move of one variable, from `(uniforms_of_a_move,)` draws.

        The `(N_ar,)` mask `may_move` marks the codes of the variables to pick among. Longer ones
        are picked more often. If it marks none, nothing moves.
        """
        counts = jnp.stack([may_move[span].sum(dtype=jnp.int32) for span in self.spans])
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        place = random.to_index(uniforms[0], ends[-1])
        is_picked = (ends - counts <= place) & (place < ends)
        parts = [
            jnp.where(is_picked[i], variable._moved(codes[span], uniforms[1:]), codes[span])
            for i, (variable, span) in enumerate(zip(self.variables, self.spans, strict=True))
        ]
        return jnp.concatenate(parts, dtype=jnp.int32)

    def each_moved(self, codes: jax.Array, may_move: jax.Array, uniforms: jax.Array) -> jax.Array:
        """`moved` for `(count, ...)` rows. This method has lanes."""
        codes, may_move = jnp.broadcast_arrays(codes, may_move)
        return each_lane(jax.vmap(self.moved))(codes, may_move, uniforms)

    def changed(self, codes: jax.Array, change: MutationDraws) -> jax.Array:
        """As `CodeKind.changed`. The variable that a picked code belongs to makes one move."""
        return self.each_moved(codes, change.is_picked, change.for_move)

    def features(self, codes: jax.Array) -> jax.Array:
        """`(F,)`, the numbers of a point's features, in all descriptions of all its variables."""
        described = zip(self._descriptions(codes), self.layout.possible, strict=True)
        parts = [
            span.start + (present % _MOST_FEATURES if possible > _MOST_FEATURES else present)
            for (present, possible), span in described
        ]
        return jnp.concatenate(parts, dtype=jnp.int32)

    @functools.cached_property
    def layout(self) -> FeatureLayout:
        """That of `features`."""
        sizes: list[tuple[int, int]] = []

        def measure(codes: jax.Array) -> None:
            sizes.extend((len(x), min(n, _MOST_FEATURES)) for x, n in self._descriptions(codes))

        jax.eval_shape(measure, self.first)
        return FeatureLayout(*(_slices(list(each)) for each in zip(*sizes, strict=True)))

    def _descriptions(self, codes: jax.Array) -> list[tuple[jax.Array, int]]:
        by_variable = zip(self.variables, self.spans, strict=True)
        return [each for variable, span in by_variable for each in variable._features(codes[span])]


def _slices(lengths: list[int]) -> list[slice]:
    """Slices of these lengths, one after another."""
    ends = itertools.accumulate(lengths)
    return [slice(end - length, end) for length, end in zip(lengths, ends, strict=True)]
