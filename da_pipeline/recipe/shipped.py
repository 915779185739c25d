"""The recipes and catalogs that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries them inside the package. In a checkout they stand beside it.
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent


def shipped_recipes() -> dict[str, Path]:
    return {path.parent.name: path for path in sorted(_ROOT.glob("recipes/*/recipe.yaml"))}


def shipped_catalogs() -> list[Path]:
    return sorted(_ROOT.glob("catalogs/*.yaml"))
