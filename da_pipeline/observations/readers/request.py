"""What a reader is told of the table that is wanted."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Request:
    names: frozenset[str]  # that columns may have, in lower case: they tell a header from a title
    columns: Mapping[str, str | None]  # as the source gives them
    is_observed: Callable[[str], bool]  # whether a name, or standard name, is of a wanted field
    encoding: str | None
    key: str
    inside: str | None = None  # the files of an archive, the worksheets or the groups to read
    mapped: Sequence[str] = ()  # the variables for which the source names a field
    variables: dict[str, None] = field(default_factory=dict)  # that readers met, used or not

    def note_variables(self, names: Iterable[object]) -> None:
        """Tell of a file's variables, so that the user can see those that are passed over."""
        self.variables.update(dict.fromkeys(map(str, names)))
