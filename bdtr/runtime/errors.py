"""The package's own errors, and the notices that do not stop a fit."""

from dataclasses import dataclass


class BdtrError(Exception):
    """Base of every error that bdtr raises on purpose."""


class InputError(BdtrError, ValueError):
    """A fault in a table, a study, a saved fit or an argument. The message gives the remedy."""


@dataclass(frozen=True)
class Notice:
    """Something the analyst should know about a result, in plain language."""

    code: str
    message: str
    advice: str = ""
    stage: int | None = None
    # A warning puts the result in doubt; a note only says what was done.
    is_warning: bool = True

    def __str__(self) -> str:
        where = f"Stage {self.stage}: " if self.stage else ""
        return f"{where}{self.message} {self.advice}".strip()
