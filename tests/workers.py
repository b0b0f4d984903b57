"""Objectives for other processes, which import this module and no JAX."""

import os
import sys
from pathlib import Path


def mixed_loss(p):
    """Works on traced and on plain values. Its minimum is 0."""
    smooth = ((p["x"] - 1) ** 2).sum() + (p["rate"] ** 0.1 - 0.7) ** 2
    return smooth + abs(p["n"] - 7) + 1.0 * (p["kind"] != "c")


def without_jax(p):
    assert "jax" not in sys.modules
    return mixed_loss(p)


def dying_once(p, witness):
    if mixed_loss(p) < 1.5 and not Path(witness).exists():
        Path(witness).touch()
        os._exit(1)
    return mixed_loss(p)
