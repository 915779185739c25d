"""Looking up the variables and dimensions that a layout's keys name."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from da_pipeline.ensemble.options import Layout
from da_pipeline.errors import SettingError, suggestion


def present(
    names: Iterable[str], known: Iterable[object], layout: Layout, key: str, origin: str
) -> list[str]:
    """Those of a key's names that the files have. Unless allowed, an absent one is an error."""
    known = list(known)
    for name in names:
        if name not in known and not layout.allow_absent:
            raise SettingError(
                f"background.{key}.{name}", f"{origin} has no '{name}'", suggestion(name, known)
            )
    return [name for name in names if name in known]


def matching(
    pattern: str, known: Iterable[object], layout: Layout, key: str, origin: str
) -> list[str]:
    """Do likewise for one name, which may hold `*`."""
    names = list(map(str, known))
    found = [name for name in names if "*" in pattern and fnmatchcase(name, pattern)]
    return found or present([pattern], names, layout, key, origin)
