"""Users' numbers as NumPy arrays, whatever library holds them."""

import math
import sys

import jax
import numpy as np


def unwrapped(value: object) -> object:
    """`value`, with each masked array, tensor or pandas column in it as a plain NumPy array.

    Masked and missing entries become NaN: NumPy alone would read what lies under the mask. Lists
    and tuples are searched at any depth. Anything else, JAX's arrays included, is left as it is.
    """
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return np.ma.getdata(value)
        return np.ma.filled(value.astype(complex if value.dtype.kind == "c" else float), math.nan)
    if isinstance(value, float | int | str | np.ndarray | np.generic | jax.Array):
        return value
    if isinstance(value, list | tuple):
        items = [unwrapped(item) for item in value]
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    if is_pandas_missing(value):
        return math.nan
    if hasattr(value, "tolist"):
        # Unlike `__array__`, this works with gradients, on any device and in any dtype.
        return np.array(unwrapped(value.tolist()))
    return value


def is_pandas_missing(value: object) -> bool:
    """Whether it is `pandas.NA`."""
    return value is getattr(sys.modules.get("pandas"), "NA", NotImplemented)


def is_tensor(value: object) -> bool:
    """Whether it is a PyTorch tensor."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))
