"""The error for a fault in what the user gave us, and the log for what deserves a warning."""

import difflib
import logging
from collections.abc import Iterable

log = logging.getLogger("da_pipeline")


class InputError(ValueError):
    """A fault in a recipe, a file or an argument, with its place, its cause and its remedy."""

    def __init__(self, place: object, cause: str, remedy: str) -> None:
        super().__init__(str(place), cause, remedy)
        self.place, self.cause, self.remedy = str(place), cause, remedy

    def __str__(self) -> str:
        return f"{self.place}: {self.cause.rstrip('.')}. {self.remedy}"


class SettingError(InputError):
    """A setting that does not suit the data. Its place is a dotted key, as `analysis.times`."""


class RunError(RuntimeError):
    """A run was stopped by its surroundings, such as a full disk or a lost scheduler."""


class Terminated(SystemExit):
    """The process got SIGTERM."""


def listed(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest if words else "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A remedy for a name that is not among `known`."""
    choices = {str(choice).lower(): str(choice) for choice in known}
    wanted = str(name).lower()
    nearest = difflib.get_close_matches(wanted, choices, n=1, cutoff=0.7) or [
        choice for choice in choices if len(wanted) > 2 and wanted in choice
    ]
    if nearest:
        return f"Did you mean '{choices[nearest[0]]}'?"
    return f"Choose from: {listed(choices.values(), most=24)}."
