"""What a reader is told of the table that is wanted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    names: frozenset[str]  # that columns may have, in lower case: they tell a header from a title
    columns: Mapping[str, str | None]  # as the source gives them
    is_observed: Callable[[str], bool]  # whether a name, or standard name, is of a wanted field
    encoding: str | None
    key: str
