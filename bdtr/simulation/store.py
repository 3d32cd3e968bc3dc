"""A folder of finished replicates, which survives a kill at any moment."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import bdtr
from bdtr.runtime.errors import InputError
from bdtr.runtime.home import expanded
from bdtr.runtime.output import prepare_folder, write_text


class Cell(NamedTuple):
    """One row of a table, at one sample size."""

    scenario: str
    method: str
    n: int


@dataclass(frozen=True)
class RunSettings:
    """What every replicate in a folder shares. None is the default of `bdtr.fit`."""

    seed: int = 0
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    version: str = bdtr.__version__


@dataclass(frozen=True)
class Record:
    """One replicate of one cell: its scores, or why it failed."""

    cell: Cell
    replicate: int
    seconds: float
    scores: dict[str, float] = field(default_factory=dict)
    failure: str | None = None


class Store:
    """settings.json, and replicates.jsonl with one line for each finished replicate."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = expanded(folder)
        self._settings = self.folder / "settings.json"
        self._journal = self.folder / "replicates.jsonl"

    def settings(self) -> RunSettings:
        try:
            return RunSettings(**json.loads(self._settings.read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot read {self._settings}: {error}. Give a folder that `bdtr replicate` wrote."
            ) from error

    def begin(self, settings: RunSettings) -> None:
        """Get ready to append, unless the folder holds replicates made with other settings."""
        if self._journal.exists() and self._journal.stat().st_size:
            self._require(settings)
        prepare_folder(self.folder, [self._settings.name, self._journal.name], force=True)
        write_text(self._settings, json.dumps(asdict(settings)) + "\n")
        with self._writing() as journal:
            journal.truncate(len(self._whole_lines()))

    def append(self, record: Record) -> None:
        with self._writing() as journal:
            journal.write(json.dumps(asdict(record)).encode() + b"\n")

    def records(self) -> list[Record]:
        """The latest attempt at each replicate, in an order that ignores when each finished."""
        latest = {}
        for number, line in enumerate(self._whole_lines().splitlines(), start=1):
            try:
                fields = json.loads(line)
                record = Record(**{**fields, "cell": Cell(*fields["cell"])})
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(
                    f"Line {number} of {self._journal} is damaged. Delete that line and run the "
                    "command again to recompute it."
                ) from error
            latest[record.cell, record.replicate] = record
        return [latest[key] for key in sorted(latest)]

    @contextmanager
    def _writing(self) -> Iterator[BinaryIO]:
        try:
            with self._journal.open("ab") as journal:
                yield journal
                journal.flush()
                os.fsync(journal.fileno())
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._journal}: {error.strerror}. Finished replicates are kept; "
                "mend that and run the same command again."
            ) from error

    def _whole_lines(self) -> bytes:
        """The journal without a last line that a kill or a full disk cut short."""
        content = self._journal.read_bytes() if self._journal.exists() else b""
        return content[: content.rfind(b"\n") + 1]

    def _require(self, settings: RunSettings) -> None:
        stored, asked = asdict(self.settings()), asdict(settings)
        changes = [
            f"{name} was {_shown(stored[name])} and is now {_shown(asked[name])}"
            for name in asked
            if asked[name] != stored[name]
        ]
        if changes:
            raise InputError(
                f"{self.folder} holds replicates made with other settings: {'; '.join(changes)}. "
                "Use the same settings to resume, or another folder."
            )


def _shown(setting: object) -> str:
    return "the default" if setting is None else str(setting)
