"""A file that gains a line for each thing that happens to a trial, and loses none.

A line is eight hex digits, a space, and JSON: `[run, generation, row, reals, levels, categories,
fitness, constraints, aux, details]`. Any arrangements follow the categories. `details` is a dict
of the other fields of a `TrialRecord` that it has. A trial of a `Study` has two lines with one
`number`: the first, without a fitness, says that it was asked for.

The digits are the CRC-32 of all the JSON so far, so that a line can be neither changed, moved nor
left out unseen. Only a last line without its end can come from a crash.
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catcma_jax._checkpoint import aux_json, migrations, storage
from catcma_jax._core.outcome import Outcome
from catcma_jax._results.trials import TrialRecord
from catcma_jax._space.point import Point, flat_codes
from catcma_jax._space.space import Space

NAME = "catcma-trials.log"
_to_json = json.JSONEncoder(separators=(",", ":")).encode
_OPTIONAL_DETAILS = "number", "original", "seconds", "error"


class JournalIndex(NamedTuple):
    """What a save keeps of the journal, so that a search can go on without reading all its trials.

    Attributes:
        open_lines: Those of the trials that are pending, or that the runs have yet to learn from.
        format_line: That of the trial which showed what an outcome consists of, if any has.
        next_number: The number that the next trial gets.
        counters: Each run's `idle`, `first_drawn_in` and `search_began`, which count generations.
        cache_keys: Those of a single run's finished trials, as one row of bytes; or else `None`.
    """

    open_lines: list[int]
    format_line: int | None
    next_number: int
    counters: list[dict[str, Any]]
    cache_keys: np.ndarray | None


class Journal:
    """The file in one checkpoint. Read it to its end before appending.

    Attributes:
        lines: How many have been read or appended.
    """

    def __init__(self, root: Path, space: Space) -> None:
        self._path = root / NAME
        self._space = space
        self._encoder = aux_json.Encoder()
        self._checksum = 0
        self._length = 0
        self.lines = 0

    def read(
        self, least: int = 0, is_wanted: Callable[[int], bool] = lambda line: True
    ) -> Iterator[TrialRecord]:
        """The trials on the lines that are new since the last call. Every line is checked.

        Args:
            least: How many lines the file must have in all.
            is_wanted: Says by a line's number, from 0, whether to parse it or to pass it over.
        """
        with self._path.open("rb") if self._path.exists() else io.BytesIO() as file:
            if file.seek(0, os.SEEK_END) < self._length:
                raise storage.damaged(self._path, "it has lost lines since it was last read")
            file.seek(self._length)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                checksum = zlib.crc32(line[9:], self._checksum)
                if not line.startswith(b"%08x " % checksum):
                    raise storage.damaged(self._path, f"line {self.lines + 1:,} has been changed")
                self._checksum = checksum
                self._length += len(line)
                self.lines += 1
                if is_wanted(self.lines - 1):
                    yield _decoded(line[9:], self.lines - 1)
        if self.lines < least:
            raise storage.damaged(self._path, f"it has {self.lines:,} of its {least:,} lines")

    def append(self, trials: list[TrialRecord]) -> None:
        """Put trials on the disk, as they are now. With none, it only checks that it could."""
        checksum = self._checksum
        lines = []
        for trial in trials:
            text = self._encoded(trial)
            checksum = zlib.crc32(text, checksum)
            lines.append(b"%08x %s" % (checksum, text))
        rest = data = b"".join(lines)
        with io.FileIO(self._path, "ab") as file:
            if file.tell() > self._length:  # what a crash or a full disk left unfinished
                file.truncate(self._length)
            while rest:
                rest = rest[file.write(rest) :]
            os.fsync(file.fileno())
        self._checksum = checksum
        self._length += len(data)
        self.lines += len(lines)

    def _encoded(self, trial: TrialRecord) -> bytes:
        assert trial.codes is not None
        codes = [None if x is None else x.tolist() for x in self._space.unflattened(trial.codes)]
        if codes[-1] is None:
            del codes[-1]
        outcome = trial.outcome or Outcome(None)
        aux = None if trial.original is not None else self._encoder.encode(outcome.aux)
        details = {name: x for name in _OPTIONAL_DETAILS if (x := getattr(trial, name)) is not None}
        if not trial.keeps_place:
            details["drawn_at"] = trial.drawn_in, trial.draw
        if trial.measured is not None:
            details["measured"] = trial.measured.tolist()
        place = trial.run, trial.generation, trial.draw if trial.keeps_place else None
        fields = [*place, *codes, outcome.fitness, outcome.constraints, aux, details]
        return _to_json(fields).encode() + b"\n"


def _decoded(text: bytes, line: int) -> TrialRecord:
    """The trial in the JSON of a line of any format."""
    fields = migrations.upgraded_line(json.loads(text), line)
    run, generation, row, *codes, fitness, constraints, aux, details = fields
    drawn_in, draw = details.get("drawn_at") or (generation, row)
    return TrialRecord(
        run=run,
        codes=flat_codes(Point(*codes)),
        drawn_in=drawn_in,
        draw=draw,
        keeps_place=not details.get("drawn_at"),
        generation=generation,
        outcome=None if fitness is None else Outcome(fitness, constraints, aux_json.decode(aux)),
        line=line,
        measured=np.array(details["measured"]) if "measured" in details else None,
        **{name: details.get(name) for name in _OPTIONAL_DETAILS},
    )


def index_of(trials: Iterable[TrialRecord], told: np.ndarray) -> JournalIndex:
    """The index for a save that has none, as those before format 4 do.

    Args:
        trials: Those that the journal had at that save.
        told: `(runs,)`, how many generations each run had been told.
    """
    is_open = {}  # by the trial's number, since its result closes the line that asked for it
    next_number = 0
    for trial in trials:
        if trial.number is not None:
            next_number = max(next_number, trial.number + 1)
            is_waiting = trial.outcome is None or trial.generation >= told[trial.run]
            is_open[trial.number] = trial.line if is_waiting else None
    open_lines = [line for line in is_open.values() if line is not None]
    counters = {"idle": 0, "first_drawn_in": 0, "search_began": 0}
    return JournalIndex(open_lines, None, next_number, [counters] * len(told), None)
