"""The expected gain in a front's hypervolume, by Monte Carlo integration.

That gain is the integral, over all values that the front does not dominate, of the chance that a
new point is feasible and dominates them. *Targets* are a sample of those values. They lie on rays
from a reference point, beyond where each leaves the front, so the work grows only linearly with the
number of objectives.
"""

from typing import Self

import jax
import jax.numpy as jnp

from catcma_jax._kernels import random
from catcma_jax._kernels.record import Record
from catcma_jax._pareto.archive import Archive
from catcma_jax._surrogate.gaussian_process import GaussianProcess, Posterior

_TARGETS = 256
_REFERENCE = 1.5  # in extents from the ideal. Its room beyond the front's ends lets those move out.
_LEAST_DEPTH = 1e-3  # a target's distance beyond the front is log-uniform, from this to one extent
_PROBIT_SLOPE = 1.7  # a sigmoid of so many deviations is nearly the normal distribution function
_MOST_CHANCE = 0.999


class Targets(Record):
    """Values that would add to one run's front, on the scales of its processes.

    Those are one for each of the M objectives, followed by G for the constraints.

    Attributes:
        objectives: `(M, targets)`.
        limits: `(G,)`, where each process of a constraint has the value 0.
        log_volumes: `(targets,)`, how much hypervolume each stands for, up to a common factor.
    """

    objectives: jax.Array
    limits: jax.Array
    log_volumes: jax.Array

    @classmethod
    def beyond(cls, archive: Archive, processes: GaussianProcess, key: jax.Array) -> Self:
        """A sample for a front, from a `(2, 1)` key. The processes have a leading axis M + G."""
        count = len(archive.ideal)
        words = random.bits(key, 0, (1 + count, _TARGETS))[..., 0]
        uniforms = random.to_uniform(words).astype(archive.ideal.dtype)
        depths = _LEAST_DEPTH ** uniforms[0]
        rays = jnp.log(uniforms[1:])
        rays /= rays.sum(axis=0)  # uniform on the simplex

        room = _REFERENCE - archive.normalised(archive.outcome.fitness)
        reach = jnp.where(archive.valid[:, None], (room[:, :, None] / rays).min(axis=1), 0)
        lengths = reach.max(axis=0, initial=0) + depths
        values = archive.ideal[:, None] + archive.extent[:, None] * (_REFERENCE - lengths * rays)
        values = jnp.pad(values, [(0, len(processes.weights) - count), (0, 0)])
        warped = jax.vmap(GaussianProcess.warped)(processes, values)
        log_volumes = jnp.log(depths) + (count - 1) * jnp.log(lengths)
        return cls(warped[:count], warped[count:, 0], log_volumes)

    def log_expected_gain(self, posterior: Posterior) -> jax.Array:
        """`(count,)`, for points with a `(M + G, count)` posterior."""
        return jax.nn.logsumexp(self._log_chances(posterior) + self.log_volumes, axis=1)

    def left_by(self, posterior: Posterior) -> Self:
        """The targets, as far as one point with a `(M + G, 1)` posterior may fail to reach them."""
        chances = _MOST_CHANCE * jnp.exp(self._log_chances(posterior)[0])
        return self.replace(log_volumes=self.log_volumes + jnp.log1p(-chances))

    def _log_chances(self, posterior: Posterior) -> jax.Array:
        """`(count, targets)`, of each point's being feasible and dominating each target."""
        count = len(self.objectives)
        means = posterior.mean
        slopes = _PROBIT_SLOPE * jax.lax.rsqrt(jnp.maximum(posterior.variance, 1e-8))
        within_limits = slopes[count:] * (self.limits[:, None] - means[count:])
        total = jax.nn.log_sigmoid(within_limits).sum(axis=0)[:, None]
        for m, values in enumerate(self.objectives):
            total += jax.nn.log_sigmoid(slopes[m, :, None] * (values - means[m, :, None]))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
