"""From the arrays and the journal of an earlier format to those of the present one."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from catcma_jax._distributions.factor import Factor

Arrays = dict[str, np.ndarray]

_RENAMED_IN_FORMAT_2 = {
    "best_fitness": "judge-outcome-fitness",
    "worst_fitness": "judge-worst_fitness",
    **{f"best-{kind}": f"judge-answer-{kind}" for kind in ("reals", "levels", "categories")},
}
_ADDED_IN_FORMAT_2 = ("owes_start", "tour-")
_OPTIONAL = ("restarter-discrete-", "tour-has_failures")
# How the names of each Gaussian's arrays begin, and how many axes of member runs follow their own.
_GAUSSIANS = {"distribution-gaussian-": 0, "tour-home-": 0, "members-distribution-gaussian-": 1}


def upgraded(arrays: Arrays, version: int, form: type) -> Arrays:
    """The arrays of a save as the present format has them. `form` is the class that now holds C."""
    if version < 2:
        arrays = {_RENAMED_IN_FORMAT_2.get(name, name): x for name, x in arrays.items()}
    for prefix, trailing in _GAUSSIANS.items():
        if version < 3 and f"{prefix}paths" in arrays:
            arrays = arrays | _gaussian_of_format_3(arrays, prefix, trailing, form)
    return arrays


def may_lack(name: str, version: int) -> bool:
    """Whether a save of this format may be without such an array, which then begins as zeros."""
    return name.startswith(_OPTIONAL + _ADDED_IN_FORMAT_2 * (version < 2))


def upgraded_line(fields: list[Any], line: int) -> list[Any]:
    """The fields of a journal's line as the present format has them. `line` counts from 0.

    Before format 4, a trial had no number, and only a timed one had any details, which were a list.
    """
    if len(fields) >= 10 and isinstance(fields[-1], dict):
        return fields
    details = dict(zip(("seconds", "error", "drawn_at"), fields[9:], strict=False))
    is_known = fields[1] < 0
    return [*fields[:9], details | {"number": None if is_known else line}]


def incumbent_lines(journal: Path, places: np.ndarray, has_runs: bool) -> np.ndarray:
    """The journal's line for each incumbent, or −1 if it has none.

    Before format 4, a save named an incumbent's trial by its generation and row. Those are the last
    axis of `places`, whose first is for runs if it `has_runs`.
    """
    text = journal.read_bytes() if journal.exists() else b""
    found = re.findall(rb"(?m)^\w{8} \[(\d+),(-?\d+),(-?\d+),", text)
    by_place = {tuple(map(int, place)): line for line, place in enumerate(found)}
    lines = np.empty(places.shape[:-1], np.int32)
    for index in np.ndindex(lines.shape):
        generation, row = places[index].tolist()
        run = index[0] if has_runs and generation >= 0 else 0  # all runs share known trials
        lines[index] = by_place.get((run, generation, row), -1)
    return lines


def _gaussian_of_format_3(arrays: Arrays, prefix: str, trailing: int, form: type) -> Arrays:
    """One Gaussian's new arrays. Before, it had both paths in one, and a full C's eigenbasis."""
    last, first = range(-trailing, 0), range(trailing)

    def read(name: str) -> np.ndarray:
        return np.moveaxis(arrays[prefix + name], last, first).astype(np.float64)

    paths, dtype = read("paths"), arrays[f"{prefix}paths"].dtype
    new = {"p_sigma": paths[..., 0, :], "p_c": paths[..., 1, :]}
    if issubclass(form, Factor):
        new = _factored(read("covariance-matrix"), read("covariance-axes"), paths)
    return {prefix + name: np.moveaxis(x, first, last).astype(dtype) for name, x in new.items()}


def _factored(matrix: np.ndarray, axes: np.ndarray, paths: np.ndarray) -> Arrays:
    """The paths and the fields of a `FactorWithInverse`, from those of an `Eigenbasis`.

    All have any leading axes. A Gaussian of zeros, which is a placeholder, gets the identity.
    """
    eye, variances = np.eye(matrix.shape[-1]), np.diagonal(matrix, axis1=-2, axis2=-1)
    is_real = variances.min(axis=-1, keepdims=True)[..., None] > 0
    matrix, axes = np.where(is_real, (matrix + matrix.mT) / 2, eye), np.where(is_real, axes, eye)
    # T is nearly diagonal, so its correlations are well conditioned even where it is not.
    radii = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))[..., None, :]
    values, vectors = np.linalg.eigh(matrix / radii / radii.mT)
    roots = np.sqrt(values.clip(1e-6))[..., None, :]
    root, inverse = vectors * roots @ vectors.mT * radii, vectors / roots @ vectors.mT / radii.mT
    factor = axes.mT @ root @ axes
    deviations = np.linalg.norm(factor, axis=-2, keepdims=True)
    return {
        "p_sigma": (paths[..., :1, :] @ axes)[..., 0, :],
        "p_c": (paths[..., 1:, :] @ inverse @ axes)[..., 0, :],
        "covariance-matrix": deviations[..., 0, :] ** 2,
        "covariance-factor": factor / deviations,
        "covariance-inverse": deviations.mT * (axes.mT @ inverse @ axes),
    }
