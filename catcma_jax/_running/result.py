"""What `minimize` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._kernels.record import Record, static
from catcma_jax._optimiser.state import State, is_known, status_summary, summary
from catcma_jax._optimiser.stopping import Status
from catcma_jax._space.choice import pick
from catcma_jax._space.listed import Listed
from catcma_jax._space.tree import Tree


class History(Record):
    """The best value so far, at 128 moments: each generation at first, then ever further apart.

    Attributes:
        evaluations: `(128,)`, never falling. The last count repeats after a run has stopped.
        fitness: `(128,)`, never rising.
    """

    evaluations: jax.Array
    fitness: jax.Array


class Result(Record):
    """The outcome of `minimize`. With `runs=N`, every field has a leading axis N.

    Attributes:
        params: The best point, in the form that the objective receives.
        fitness: `()`, its value.
        evaluations: `()`, how many were spent when the run stopped.
        status: `()`, why it stopped. It compares with `Status`.
        history: The best value so far against evaluations.
        state: The optimiser's last state.
    """

    params: Any
    fitness: jax.Array
    evaluations: jax.Array
    status: jax.Array
    history: History
    state: State
    _tree: Tree = static()
    _is_plain: bool = static()

    def best(self) -> "Result":
        """The result of the best run. A single run is its own best."""
        shape = np.shape(self.fitness)
        if not shape:
            return self
        xp = np if isinstance(self.fitness, np.ndarray) else jnp
        index = xp.unravel_index(xp.argmin(self.fitness), shape)
        if not self._is_plain:
            return jax.tree.map(lambda x: x[index], self)
        result = jax.tree.map(lambda x: x[index], self.replace(params=None))
        return result.replace(params=self._tree.plain(result.state._memory.best))

    def to_dict(self) -> dict[str, Any]:
        """`params`, `fitness`, `evaluations` and `status` as plain Python values, for JSON.

        A choice other than a number or `None` appears as its name. With `runs`, each value is a
        list.
        """
        point = jax.tree.map(np.asarray, self.state._memory.best)
        return {
            "params": self._tree.build(np, point, np.shape(self.fitness), _as_json),
            "fitness": np.asarray(self.fitness).tolist(),
            "evaluations": np.asarray(self.evaluations).tolist(),
            "status": pick([status.name for status in Status], np.asarray(self.status)),
        }

    def to_records(self) -> list[dict[str, Any]]:
        """One flat dict for each run, as `pandas.DataFrame` takes them."""
        whole = self.to_dict()
        params = zip(self._tree.names, self._tree.leaves(whole.pop("params")), strict=True)
        columns = whole | {f"params.{name}": values for name, values in params}
        return [
            {name: _element(values, index) for name, values in columns.items()}
            for index in np.ndindex(np.shape(self.fitness))
        ]

    def __repr__(self) -> str:
        if not is_known(self.fitness, self.status):
            return f"Result(fitness={self.fitness!r}, ...)"
        lines = {"status": status_summary(self.status), "fitness": summary(self.fitness)}
        if np.ndim(self.fitness):
            lines["fitness"] += f" (median {np.median(np.asarray(self.fitness)):.6g})"
        lines["evaluations"] = summary(self.evaluations)
        best = self._tree.leaves(self.best().to_dict()["params"])
        values = [f"{name} = {_short(x)}" for name, x in zip(self._tree.names, best, strict=True)]
        values[12:] = [f"… {len(values) - 12:,} more"] * (len(values) > 12)
        lines["best params" if np.ndim(self.fitness) else "params"] = f"\n{'':15}".join(values)
        title = f"Result of {np.size(self.fitness):,} runs" if np.ndim(self.fitness) else "Result"
        return "\n".join([title, *(f"  {name:13}{text}" for name, text in lines.items())])


def _as_json(variable: Any, codes: np.ndarray) -> Any:
    if not isinstance(variable, Listed):
        return np.asarray(variable._plain(np.asarray(codes))).tolist()
    options = variable._options
    if variable._numbers is not None:
        return pick(options.values, codes)
    named = zip(options.names, options.values, strict=True)
    is_literal = (type(None), bool, int, float)
    return pick(
        [x if type(x) in is_literal and name == repr(x) else name for name, x in named], codes
    )


def _element(nested: Any, index: tuple[int, ...]) -> Any:
    return _element(nested[index[0]], index[1:]) if index else nested


def _short(value: Any) -> str:
    if not isinstance(value, list):
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    most = 2 if isinstance(value[0], list) else 8
    return f"[{', '.join(map(_short, value[:most]))}{', …' * (len(value) > most)}]"
