"""From the argument `where` to a configuration's region, and the errors that go with it."""

import jax
import numpy as np

from catcma_jax._configuration.components import uses_gradient, with_matching_components
from catcma_jax._core.config import Config
from catcma_jax._core.run import BaseRun
from catcma_jax._legality import first_point
from catcma_jax._legality.predicates import Predicate, PythonWhere, TracedPredicate, Where
from catcma_jax._legality.region import LegalRegion
from catcma_jax._space.point import Point, flat_codes
from catcma_jax._space.space import Space

_MOST_GUIDES = 100  # each generation's work grows with their square


def checked(where: object) -> Where | None:
    """The argument `where`, once it is known to be a function or `None`."""
    if where is not None and not callable(where):
        raise TypeError(
            f"where must be one function of a point, not {where!r}. For several conditions, let it"
            " return a list."
        )
    return where


def in_the_present_precision(where: Where | None) -> Where | None:
    """A Python `where` that keeps the caller's `jax_enable_x64`, as the objective does.

    It is called from the search's own float64 steps, in any thread.
    """
    if where is None:
        return None
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def in_that_precision(params: object) -> object:
        with jax.enable_x64(x64):
            return where(params)

    return in_that_precision


def with_traced_region(
    space: Space, config: Config, where: Where | None, varying: object
) -> Config:
    """The configuration with any JAX function as its region, as in `TracedPredicate.of`."""
    if where is None:
        return config
    return _with_region(config, TracedPredicate.of(where, space, varying))


def with_python_region(
    space: Space, config: Config, where: Where | None
) -> tuple[Config, PythonWhere | None]:
    """The configuration with any Python function as its region, and what keeps that callable."""
    if where is None:
        return config, None
    wrapped = PythonWhere(where, space)
    example = space.zeros()
    if reals := config.coordinates.without_lanes().reals:
        example = example._replace(reals=np.asarray(reals.values(reals.mean)))  # type: ignore[arg-type]
    if config.arrangements:
        example = example._replace(arrangements=config.arrangements.first)
    return _with_region(config, wrapped.predicate(flat_codes(example))), wrapped


def _with_region(config: Config, predicate: Predicate) -> Config:
    guides = tuple(np.flatnonzero(predicate.are_numbers).tolist())
    # A descent would need their derivatives.
    if uses_gradient(config) or len(guides) > _MOST_GUIDES or not config.code_count:
        guides = ()
    return with_matching_components(config.replace(region=LegalRegion(guides, predicate)))


def require_a_legal_point(config: Config, has_legal_point: jax.Array | None) -> None:
    """Raise `ValueError` unless all of some new runs have found one. In a trace it cannot tell."""
    if config.region is None or isinstance(has_legal_point, jax.core.Tracer):
        return
    are_found = np.all(np.asarray(has_legal_point))
    if error := config.region.take_error():
        raise error
    if not are_found:
        tries = first_point.ROUNDS * first_point.SAMPLES
        raise ValueError(
            f"No legal point was found: where refused more than {tries:,}. It must return True, or"
            " numbers that are at most 0, at a legal point. If those are rare, give one as start,"
            " or return numbers that say how far a point is from being legal."
        )


def is_incumbent_legal(config: Config, run: BaseRun) -> bool:
    """Whether the region has all that some stored runs would return. They have no lanes."""
    if run.has_legal_point is None:
        return True
    counts = np.asarray(run.has_legal_point) > 0
    if config.incumbent_shape:  # a front's first row is its legal point even if it is not in use
        is_used = np.asarray(run.incumbent.outcome.fitness)[..., 0] < np.inf
        is_used[..., 0] = True
        counts = counts[..., None] & is_used
    points = jax.tree.map(lambda x: np.asarray(x)[counts], run.incumbent.point)
    return not (counts.any() and len(illegal_rows(config, points)))


def illegal_rows(config: Config, points: Point) -> np.ndarray:
    """The indices of those concrete `(count, ...)` points that lie outside the region."""
    if config.region is None or not config.code_count:
        return np.zeros(0, int)
    violations = np.asarray(_violations(config, points))
    if error := config.region.take_error():
        raise error
    return np.flatnonzero(violations)


@jax.jit
def _violations(config: Config, points: Point) -> jax.Array:
    assert config.region is not None
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        rows = config.reset_inactive(jax.tree.map(lambda x: x[..., None], points))
        return config.region.violations(rows, len(jax.tree.leaves(rows)[0]), 1)
