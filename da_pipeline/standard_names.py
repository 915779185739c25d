"""The CF Standard Name Table."""

from functools import cache
from importlib import resources


@cache
def canonical_units() -> dict[str, str]:
    """Give the units of every standard name and alias."""
    table = resources.files(__package__).joinpath("standard_names.tsv").read_text("utf-8")
    return dict(line.split("\t") for line in table.splitlines() if not line.startswith("#"))


def is_standard_name(name: str) -> bool:
    return name in canonical_units()
