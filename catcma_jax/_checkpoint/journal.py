"""A file that gains a line for each finished evaluation, and loses none.

A line is eight hex digits, a space, and JSON: `[run, generation, row, reals, levels, categories,
fitness, constraints, aux]`. A timed trial's goes on with `seconds, error, drawn_at`. The digits are
the CRC-32 of all the JSON so far, so that a line can be neither changed, moved nor left out unseen.
Only a last line without its end can come from a crash.
"""

import io
import itertools
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from catcma_jax._checkpoint import aux_json, storage
from catcma_jax._core.outcome import Outcome
from catcma_jax._results.trials import Trial
from catcma_jax._space.point import Point
from catcma_jax._space.space import Space

NAME = "catcma-trials.log"


class Journal:
    """The file in one checkpoint.

    Attributes:
        lines: How many it has.
    """

    def __init__(self, root: Path) -> None:
        self._path, self.lines = root / NAME, 0
        self._checksum = self._length = 0
        self._encoder = aux_json.Encoder()
        self._file: io.FileIO | None = None

    def read(self, space: Space, least: int) -> Iterator[Trial]:
        """The trials in the file. Call it before `append`. Fewer than `least` are an error."""
        types = [space.code_type(kind) for kind in Point._fields]
        with self._path.open("rb") if self._path.exists() else io.BytesIO() as file:
            for line in itertools.takewhile(lambda line: line.endswith(b"\n"), file):
                checksum = zlib.crc32(line[9:], self._checksum)
                if line[:9] != b"%08x " % checksum:
                    raise storage.damaged(self._path, f"line {self.lines + 1:,} has been changed")
                fields = json.loads(line[9:])
                run, generation, row, *codes, fitness, constraints, aux = fields[:9]
                seconds, error, drawn_at = fields[9:] or (None, None, None)
                point = (
                    None if x is None else np.array(x, t) for x, t in zip(codes, types, strict=True)
                )
                self._checksum, self._length = checksum, self._length + len(line)
                self.lines += 1
                outcome = Outcome(fitness, constraints, aux_json.decode(aux))
                details = seconds, error, drawn_at and tuple(drawn_at)
                yield Trial((run, generation, row), Point(*point), outcome, *details)
        if self.lines < least:
            raise storage.damaged(self._path, f"it has {self.lines:,} of its {least:,} lines")

    def open_for_appending(self) -> io.FileIO:
        """The file, which is made if there is none. Reading alone needs no right to write."""
        if self._file is None:
            self._file = self._path.open("ab", buffering=0)
        return self._file

    def append(self, trials: list[Trial]) -> None:
        """Put finished trials on the disk."""
        checksum, lines = self._checksum, []
        for trial in trials:
            point, outcome = trial.point, trial.outcome
            assert point is not None and outcome is not None
            codes = [None if x is None else x.tolist() for x in point]
            values = outcome.fitness, outcome.constraints, self._encoder.encode(outcome.aux)
            fields = [*trial.position, *codes, *values]
            if trial.seconds is not None or trial.drawn_at is not None:
                fields += [trial.seconds, trial.error, trial.drawn_at]
            text = json.dumps(fields, separators=(",", ":")).encode() + b"\n"
            checksum = zlib.crc32(text, checksum)
            lines.append(b"%08x %s" % (checksum, text))
        rest = data = b"".join(lines)
        file = self.open_for_appending()
        file.truncate(self._length)  # whatever a crash or a full disk left unfinished
        while rest:
            rest = rest[file.write(rest) :]
        os.fsync(file.fileno())
        length, count = self._length + len(data), self.lines + len(lines)
        self._checksum, self._length, self.lines = checksum, length, count

    def close(self) -> None:
        """Close the file, if it was opened."""
        if self._file is not None:
            self._file.close()
