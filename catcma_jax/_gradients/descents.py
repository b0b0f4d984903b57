"""λ quasi-Newton descents in trust regions, which each take one step in a generation.

A step that lowers the value is accepted, and any other shrinks the region. Reals that press on a
bound stay there. With constraints, a step solves a quadratic programme, and is judged by the exact
penalty function of Han and Powell: its *merit*.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from catcma_jax._core.config import Config
from catcma_jax._distributions.gaussian import GREATEST_DEVIATION
from catcma_jax._gradients import multipliers as dual
from catcma_jax._gradients.curvature import SecantPairs, WhitenedPairs, inverse_hessian_times
from catcma_jax._gradients.linearisation import Linearisation
from catcma_jax._gradients.metric import Metric, metric_form
from catcma_jax._kernels.record import Record, Tree
from catcma_jax._kernels.reductions import norm, row_combinations, row_products, total
from catcma_jax._space.point import Point

# A descent's first radius over √N_co, in units of the first spread: for a random start, and a hop.
_FIRST_RADIUS = 0.3
_HOP_RADIUS = 0.1
_GROWTH = 2  # the radius after an accepted step, in lengths of that step
_SHRINKAGE = 0.4  # the same after a rejected one
_FLATTENING = 3  # the factor on γ after an accepted step that showed no positive curvature
_TOLERANCE = 0.25  # a step is sound if its gradients explain its value up to this share
_MEMORY = 0.8  # the weight that the running mean of gains gives to earlier steps
_MOST_PROMISES = 30  # that mean is at most so many times what the next step promises
_HORIZON = 20  # a descent goes on while so many gains like its recent ones would take the lead
_PENALTY = 1.3  # in multipliers. From 2 on, good steps along a curved boundary would be rejected.
_STATIONARY_STEP = 1e-3  # in first spreads
_STATIONARY_GAIN = 1e3  # in eps of the value


class Report(NamedTuple):
    """What one generation's steps have shown. Each array is `(λ,)`.

    Attributes:
        is_step: Whether the row was a step, and not the first point of a descent.
        is_sound: Whether it was a step whose change of value the gradients explain.
        stationary_merit: The descent's merit if its gradient promises next to nothing, else +inf.
        has_diverged: Whether its steps have grown without bound.
    """

    is_step: jax.Array
    is_sound: jax.Array
    stationary_merit: jax.Array
    has_diverged: jax.Array


class Descents(Record):
    """The descent of each row.

    Attributes:
        base: The best point that each has accepted.
        next_point: The `(λ, ...)` points that they evaluate next.
        is_running: `(λ,)`, 0 where the descent has ended, so that its row is free for a hop.
        radius: `(λ,)`, the longest step that each may take, in scaled coordinates.
        inverse_curvature: `(λ,)`, the scale γ that makes γ A Aᵀ each one's inverse Hessian. It
            shrinks with a step that the radius cuts.
        older_pairs: Their earlier secant pairs, newest first.
        recent_gain: `(λ,)`, a running mean of what their steps have gained.
        multipliers: `(λ, J)`, the Lagrange multipliers of their steps; `None` without constraints.
        penalties: `(λ, J)`, the weights of the violations in their merits; or `None` likewise.
    """

    base: Linearisation
    next_point: Point
    is_running: jax.Array
    radius: jax.Array
    inverse_curvature: jax.Array
    older_pairs: list[SecantPairs]
    recent_gain: jax.Array
    multipliers: jax.Array | None
    penalties: jax.Array | None

    @classmethod
    def ended(cls, config: Config, like: Point) -> Self:
        """λ descents that have all ended. `like` is any one point, for its shapes and lanes."""
        base = Linearisation.zeros(config, like.reals.shape[-1])
        zeros = jnp.zeros_like(base.fitness)
        return cls(
            base=base,
            next_point=jax.tree.map(lambda x: jnp.broadcast_to(x, (len(zeros), *x.shape)), like),
            is_running=zeros.astype(jnp.int32),
            radius=zeros,
            inverse_curvature=zeros,
            older_pairs=[SecantPairs(base.reals, base.reals)] * metric_form(config).older_pairs,
            recent_gain=zeros,
            multipliers=base.constraints,
            penalties=base.constraints,
        )

    def without_values(self) -> Self:
        """The descents of an objective that has changed. Each will accept its next point."""
        return self.replace(base=self.base.replace(fitness=self.base.fitness + jnp.inf))._finite()

    def with_first_row_free(self, where: jax.Array | bool) -> Self:
        """The descents with the first one ended where the `()` mask holds, to visit a leader."""
        first = jnp.where(where, 0, self.is_running[0])
        return self.replace(is_running=self.is_running.at[0].set(first))

    def ended_where_codes_differ(self, points: Point) -> Self:
        """The descents, less those whose `(λ, ...)` points have other integers or categories."""
        is_running = self.is_running
        for told, own in zip(points.discrete, self.next_point.discrete, strict=True):
            if told is not None:
                is_running = jnp.where((told != own).any(axis=1), 0, is_running)
        return self.replace(is_running=is_running)

    def stepped(
        self,
        config: Config,
        metric: Metric,
        points: Point,
        told: Linearisation,
        to_beat: jax.Array,
        inherited_curvature: jax.Array,
    ) -> tuple[Self, Metric, Report]:
        """The descents and the metric after one generation, and what it has shown.

        A row need not be the point that its descent asked for: the step is measured anew.

        Args:
            config: The run's.
            metric: The shared metric.
            points: The generation's `(λ, ...)` points. Where a descent had ended, one begins.
            told: Their values and derivatives.
            to_beat: `()`, the leader's fitness. A descent that cannot hope to beat it ends.
            inherited_curvature: `()`, the γ that a new descent begins with, or 0 if none is known.
        """
        old = self._with_new_starts(config, inherited_curvature)
        is_first = old.base.fitness == jnp.inf
        gain = old.base.merit(old.penalties) - told.merit(old.penalties)
        is_accepted = is_first | (gain > 0)
        base = _rows_where(is_accepted, told, old.base)
        is_free = base.free_reals(config, old.multipliers)

        last = _LastStep.of(config, old, told, is_free)
        has_pair = ~is_first & (is_accepted | last.is_sound)
        products = jnp.where(has_pair, last.product, 0)
        pairs = SecantPairs.scaled(last.step, last.change, products)
        whitened = WhitenedPairs.of(metric, pairs)
        memory = [pairs, *old.older_pairs]
        radius = jnp.where(
            is_accepted,
            jnp.clip(_GROWTH * last.length, old.radius / 2, GREATEST_DEVIATION),
            _SHRINKAGE * jnp.minimum(last.length, old.radius),
        )
        radius = jnp.where(is_first, old.radius, radius)
        flattening = jnp.where(is_accepted & ~is_first, _FLATTENING, 1)
        new = old.replace(
            base=base,
            radius=radius,
            inverse_curvature=whitened.inverse_curvatures(flattening * old.inverse_curvature),
            older_pairs=_rows_where(products > 0, memory[:-1], old.older_pairs),
        )
        new, length, promise = new._with_next_step(config, metric, memory, is_free, points)

        mean_gain = _MEMORY * old.recent_gain + (1 - _MEMORY) * jnp.where(is_accepted, gain, 0)
        recent_gain = jnp.where(is_first, promise, jnp.minimum(mean_gain, _MOST_PROMISES * promise))
        merit = base.merit(new.penalties)
        eps = jnp.finfo(config.dtype).eps
        hoped_for = merit - _HORIZON * jnp.maximum(recent_gain, promise)
        is_running = hoped_for + 2 * eps * jnp.abs(merit) < to_beat
        is_running &= (length > 0) & (length < jnp.inf) & (radius > 0)
        is_stationary = length <= _STATIONARY_STEP
        is_stationary |= promise <= _STATIONARY_GAIN * eps * jnp.abs(merit)
        is_stationary &= (base.gradient != 0).any(axis=1) | last.is_sound
        report = Report(
            is_step=~is_first,
            is_sound=last.is_sound,
            stationary_merit=jnp.where(is_stationary & is_accepted, merit, jnp.inf),
            has_diverged=radius >= GREATEST_DEVIATION,
        )
        new = new.replace(is_running=is_running.astype(jnp.int32), recent_gain=recent_gain)
        return new._finite(), metric.updated(*whitened.directions(last.is_sound)), report

    def _with_new_starts(self, config: Config, inherited_curvature: jax.Array) -> Self:
        """The descents, with each that has ended ready to begin at any point."""
        is_new = self.is_running == 0
        has_value = ~is_new & (self.base.fitness < jnp.finfo(config.dtype).max)
        per_real = jnp.where(inherited_curvature > 0, _HOP_RADIUS, _FIRST_RADIUS)
        radius = per_real.astype(config.dtype) * math.sqrt(config.coordinates.real_count)
        older_pairs, multipliers, penalties = jax.tree.map(
            lambda x: jnp.where(is_new[:, None], 0, x),
            (self.older_pairs, self.multipliers, self.penalties),
        )
        return self.replace(
            base=self.base.replace(fitness=jnp.where(has_value, self.base.fitness, jnp.inf)),
            radius=jnp.where(is_new, radius, self.radius),
            inverse_curvature=jnp.where(is_new, inherited_curvature, self.inverse_curvature),
            older_pairs=older_pairs,
            multipliers=multipliers,
            penalties=penalties,
        )

    def _with_next_step(
        self,
        config: Config,
        metric: Metric,
        memory: list[SecantPairs],
        is_free: jax.Array,
        points: Point,
    ) -> tuple[Self, jax.Array, jax.Array]:
        """The descents with their next points, which keep the other codes of `points`.

        Also returns each step's `(λ,)` length before the radius cut it, and the gain it promises.
        """
        base = self.base
        reals = config.coordinates.reals
        assert reals is not None
        gradients = base.gradient[:, None]
        if base.jacobian is not None:
            gradients = jnp.concatenate([gradients, base.jacobian], axis=1)
        gradients = jnp.where(is_free[:, None], gradients, 0)
        # With gradients of size 1, nothing below overflows, whatever the units of the values.
        sizes = total(jnp.abs(gradients), 2)
        sizes = jnp.where(sizes > 0, sizes, 1)
        normals = gradients / sizes[:, :, None]
        # A descent that knows no curvature goes as far as its radius.
        to_radius = self.radius * math.sqrt(config.coordinates.real_count) / sizes[:, 0]
        scale = jnp.where(self.inverse_curvature > 0, self.inverse_curvature, to_radius)
        newton = sizes[:, :1, None] * inverse_hessian_times(metric, scale, memory, normals)
        newton = jnp.where(is_free[:, None], newton, 0)

        new = self
        step = -newton[:, 0]
        if (
            base.constraints is not None
            and self.multipliers is not None
            and self.penalties is not None
        ):
            units = sizes[:, :1] / sizes[:, 1:]
            gram = row_products(normals[:, 1:], newton)
            violations = base.constraints / sizes[:, 1:] - gram[:, :, 0]
            solved = dual.solve(gram[:, :, 1:], violations, self.multipliers / units, step.shape[1])
            step -= row_combinations(solved, newton[:, 1:])
            least = _PENALTY * solved * units
            penalties = jnp.maximum(least, (self.penalties + least) / 2)
            new = self.replace(multipliers=solved * units, penalties=penalties)

        slopes = base.gradient - base.lagrangian(new.multipliers)[1] / 2
        promise = base.merit(new.penalties) - base.fitness if config.constraints else 0
        promise -= total(slopes * step, 1)
        length = norm(step, 1)
        share = jnp.minimum(1, self.radius / length)
        moved = reals.unscaled(reals.scaled(base.reals) + share[:, None] * step)
        next_point = points._replace(reals=jnp.where(jnp.abs(step) > 0, moved, base.reals))
        return new.replace(next_point=next_point, inverse_curvature=share * scale), length, promise

    def _finite(self) -> Self:
        """The descents as a state holds them: with 0 for NaN, and the largest floats for ±inf."""
        return jax.tree.map(jnp.nan_to_num, self)


class _LastStep(NamedTuple):
    """The step s from each descent's base to its told point, and the change y of the gradient.

    Attributes:
        step: s, `(λ, N_co)`.
        change: y, `(λ, N_co)`, of the Lagrangian's gradient if there are constraints.
        length: `(λ,)`, the length of s.
        product: `(λ,)`, sᵀy.
        is_sound: `(λ,)`, whether the value changed as the mean of the two gradients says.
    """

    step: jax.Array
    change: jax.Array
    length: jax.Array
    product: jax.Array
    is_sound: jax.Array

    @classmethod
    def of(cls, config: Config, old: Descents, told: Linearisation, is_free: jax.Array) -> Self:
        reals = config.coordinates.reals
        assert reals is not None
        old_value, old_gradient = old.base.lagrangian(old.multipliers)
        value, gradient = told.lagrangian(old.multipliers)
        base = reals.scaled(old.base.reals)
        step = reals.nearest_turn(reals.scaled(told.reals), base) - base
        step = jnp.where(old.base.fitness[:, None] < jnp.inf, step, 0)
        change = jnp.where(is_free | (step != 0), gradient - old_gradient, 0)
        slope = total(old_gradient * step, 1)
        product = total(change * step, 1)
        error = jnp.abs(value - old_value - slope - product / 2)
        size = jnp.maximum(jnp.abs(slope), jnp.abs(product))
        rounding = 4 * jnp.finfo(config.dtype).eps * jnp.abs(old_value)
        is_sound = (error <= _TOLERANCE * size + rounding) & (size > 0) & (error < jnp.inf)
        return cls(step, change, norm(step, 1), product, is_sound)


def _rows_where(mask: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """The rows of `chosen` where the `(λ,)` mask is true, and else those of `otherwise`."""

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(mask, range(1, a.ndim - 1)), a, b)

    return jax.tree.map(choose, chosen, otherwise)
