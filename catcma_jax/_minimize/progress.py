"""The progress bar."""

import math
import sys

import jax
from tqdm import tqdm

from catcma_jax._kernels.record import Array


def is_interactive() -> bool:
    """Whether output goes to a terminal or a notebook, on the first of the hosts."""
    is_watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
    return is_watched and jax.process_index() == 0


class Bar:
    """Evaluations and the best value. It appears at its first update."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._bar: tqdm | None = None

    @property
    def is_open(self) -> bool:
        """Whether it has appeared and is not closed."""
        return self._bar is not None

    def show(self, evaluations: Array | float, best: Array | float) -> None:
        """Move the bar to so many evaluations for each run."""
        if self._bar is None:
            # Any `disable` given to tqdm would overrule the user's TQDM_DISABLE.
            self._bar = tqdm(total=self.budget, initial=int(evaluations), unit=" evaluations")
        if not math.isnan(best):  # a front has none
            self._bar.set_postfix_str(f"best={float(best):.6g}", refresh=False)
        self._bar.update(int(evaluations) - self._bar.n)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
