"""Short texts for the `repr` of states and results, of one run or many."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from catcma_jax._core.termination import Status


def is_concrete(*arrays: object) -> bool:
    """Whether these are arrays with values, and not tracers, shapes or `vmap`'s axes."""
    concrete = np.ndarray | np.generic | jax.Array
    return all(isinstance(x, concrete) and not isinstance(x, jax.core.Tracer) for x in arrays)


def summary(values: ArrayLike) -> str:
    """A number, or the range of an array of them."""
    values = np.asarray(values)
    style = "," if values.dtype.kind == "i" else ".6g"
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"


def feasible_summary(feasible: ArrayLike) -> str:
    """Whether a run is feasible, or how many are."""
    feasible = np.asarray(feasible)
    return f"{feasible.sum():,} of {feasible.size:,}" if feasible.ndim else str(feasible)


def status_summary(status: ArrayLike) -> str:
    """The name of a status, or how many runs have each."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if len(codes) == 1:
        return Status(codes[0]).name
    return " + ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
