"""Takes a search through its stages, pausing to show progress and to save."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax import _checks
from catcma_jax._running.checkpoint import Journal
from catcma_jax._running.engines import CompiledEngine, PythonEngine, Report
from catcma_jax._running.objective import Objective
from catcma_jax._running.progress import Bar
from catcma_jax._running.search import Limits, Search, Stage

_UNINTERRUPTED = np.int32(2**31 - 1)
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
            report = self._run_stage()
            while self._number + 1 < len(self.stages) and (
                _checks.is_traced(report) or report.waiting
            ):
                with self.engine.precision():
                    search = self.engine.enter(
                        self.stages[self._number + 1], self._search, self.limits
                    )
                self._number, self._search = self._number + 1, search
                report = self._run_stage()
        finally:
            if self.bar:
                self.bar.close()
            self._save()
        return self.stages[-1], self._search

    def _run_stage(self) -> Report:
        stage = self.stages[self._number]
        pauses = self.bar or self.journal or isinstance(self.engine, PythonEngine)
        if not pauses:
            self._search, report = self._advance(stage, self._search, _UNINTERRUPTED)
            return report
        generations = 0  # the first call only compiles, and shows whether this is a trace
        while True:
            start = time.monotonic()
            search, report = self._advance(stage, self._search, np.int32(generations))
            if _checks.is_traced(search):
                return self._run_traced_stage(stage, jax.tree.map(jnp.zeros_like, report))
            self._search, active = search, bool(report.active)
            generations = self._next_stretch(stage, generations, time.monotonic() - start)
            if self.bar:
                self.bar.show(report.evaluations, report.best)
            if not active:
                return report
            if self.journal and self.journal.is_due():
                self._save()

    def _run_traced_stage(self, stage: Stage, report: Report) -> Report:
        if self.journal:
            raise TypeError("checkpoint needs minimize to be called outside jit and vmap.")
        if self.bar is None or not self.insists_on_bar:
            self._search, report = self._advance(stage, self._search, _UNINTERRUPTED)
            return report
        bar, is_last = self.bar, stage is self.stages[-1]

        def show(report: Report) -> None:
            if report.active or bar.is_open:  # under vmap, each run reports its end
                bar.show(report.evaluations, report.best)
            if is_last and not report.active:
                bar.close()

        def stretch(loop: tuple[Search, Report]) -> tuple[Search, Report]:
            search, report = self._advance(stage, loop[0], np.int32(self._even_stretch(stage)))
            jax.debug.callback(show, report)
            return search, report

        start = (self._search, report._replace(active=np.True_))
        self._search, report = lax.while_loop(lambda loop: loop[1].active, stretch, start)
        return report

    def _advance(self, stage: Stage, search: Search, generations: Any) -> tuple[Search, Report]:
        return self.engine.advance(self.objective, stage, search, self.limits, generations)

    def _next_stretch(self, stage: Stage, generations: int, seconds: float) -> int:
        if jax.process_count() > 1:  # hosts must pause together, and their clocks differ
            return self._even_stretch(stage)
        growth = min(16, _SECONDS_BETWEEN_PAUSES / max(seconds, 1e-6))
        return int(np.clip(generations * growth, 1, 2**30))

    def _even_stretch(self, stage: Stage) -> int:
        generations = int(self.limits.marks[-1]) // stage.optimiser.population_size
        return max(1, generations // _UPDATES_WITHOUT_A_CLOCK)

    def _save(self) -> None:
        if self.journal and not _checks.is_traced(self._search):
            with self.engine.precision():
                self.journal.save(self._number, self.engine.stored(self._search), self.limits)
