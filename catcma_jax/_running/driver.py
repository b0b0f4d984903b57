"""Takes a search through its stages, pausing to show progress and to save."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import lax

from catcma_jax import _checks
from catcma_jax._running.checkpoint import Journal
from catcma_jax._running.engines import CompiledEngine, PythonEngine, Report
from catcma_jax._running.objective import Objective
from catcma_jax._running.progress import Bar
from catcma_jax._running.search import Limits, Search, Stage

_UNINTERRUPTED = 2**31 - 1
_SECONDS_BETWEEN_PAUSES = 0.5
_UPDATES_WITHOUT_A_CLOCK = 50


@dataclasses.dataclass
class Driver:
    """One call to `minimize`.

    Attributes:
        bar: Where progress goes, if anywhere.
        insists_on_bar: Whether to show it from inside a trace, which takes a host callback.
    """

    engine: CompiledEngine | PythonEngine
    objective: Objective
    stages: list[Stage]
    limits: Limits
    journal: Journal | None
    bar: Bar | None
    insists_on_bar: bool

    def run(self, key: Any) -> tuple[Stage, Search]:
        """Search until no run can go on. Returns the last stage with the runs."""
        resumed = self.journal and self.journal.resume(self.limits)
        with self.engine.precision():
            if resumed:
                self._number, self._search = resumed[0], self.engine.resume(resumed[1])
                if self._number >= len(self.stages):
                    raise ValueError("The checkpoint's population is too large for this budget.")
            else:
                self._number, self._search = 0, self.engine.begin(self.stages[0], key)
        try:
            self._run_stage()
            while self._number + 1 < len(self.stages) and self._may_be_waiting():
                with self.engine.precision():
                    search = self.engine.enter(
                        self.stages[self._number + 1], self._search, self.limits
                    )
                self._number, self._search = self._number + 1, search
                self._run_stage()
        finally:
            if self.bar:
                self.bar.close()
            self._save()
        return self.stages[-1], self._search

    def _run_stage(self) -> None:
        if not (self.bar or self.journal or isinstance(self.engine, PythonEngine)):
            self._search = self._advance(self._search, _UNINTERRUPTED)
            return
        generations = 0  # the first call only compiles, and shows whether this is a trace
        while True:
            start = time.monotonic()
            search = self._advance(self._search, generations)
            if _checks.is_traced(search):
                self._run_traced_stage()
                return
            self._search, report = search, self._report(search)
            active = bool(report.active)
            generations = self._next_stretch(generations, time.monotonic() - start)
            if self.bar:
                self.bar.show(report.evaluations, report.best)
            if not active:
                return
            if self.journal and self.journal.is_due():
                self._save()

    def _run_traced_stage(self) -> None:
        if self.journal:
            raise TypeError("checkpoint needs minimize to be called outside jit and vmap.")
        if self.bar is None or not self.insists_on_bar:
            self._search = self._advance(self._search, _UNINTERRUPTED)
            return
        bar, is_last = self.bar, self._number == len(self.stages) - 1

        def show(report: Report) -> None:
            if report.active or bar.is_open:  # under vmap, each run reports its end
                bar.show(report.evaluations, report.best)
            if is_last and not report.active:
                bar.close()

        def stretch(search: Search) -> Search:
            search = self._advance(search, self._even_stretch())
            jax.debug.callback(show, self._report(search))
            return search

        self._search = lax.while_loop(lambda s: self._report(s).active, stretch, self._search)

    def _advance(self, search: Search, generations: int) -> Search:
        stage = self.stages[self._number]
        return self.engine.advance(
            self.objective, stage, search, self.limits, np.int32(generations)
        )

    def _report(self, search: Search) -> Report:
        with self.engine.precision():
            return self.engine.report(self.stages[self._number], search.state, self.limits)

    def _may_be_waiting(self) -> bool:
        return _checks.is_traced(self._search) or bool(self._report(self._search).waiting)

    def _next_stretch(self, generations: int, seconds: float) -> int:
        if jax.process_count() > 1:  # hosts must pause together, and their clocks differ
            return self._even_stretch()
        growth = min(16, _SECONDS_BETWEEN_PAUSES / max(seconds, 1e-6))
        return int(np.clip(generations * growth, 1, 2**30))

    def _even_stretch(self) -> int:
        generations = (
            int(self.limits.marks[-1]) // self.stages[self._number].optimiser.population_size
        )
        return max(1, generations // _UPDATES_WITHOUT_A_CLOCK)

    def _save(self) -> None:
        if self.journal and not _checks.is_traced(self._search):
            with self.engine.precision():
                self.journal.save(self._number, self.engine.stored(self._search), self.limits)
