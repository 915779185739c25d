"""`init`: a commented recipe to start from."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.opening import open_background
from da_pipeline.ensemble.options import Background
from da_pipeline.errors import InputError, SettingError, listed
from da_pipeline.files.locations import Location
from da_pipeline.files.netcdf import is_netcdf, open_netcdf
from da_pipeline.geometry.fields import by_grid
from da_pipeline.observations import columns
from da_pipeline.observations.normalising import Target
from da_pipeline.observations.options import Reading
from da_pipeline.observations.reading import read_sheets
from da_pipeline.pipeline.describing import describe_ensemble
from da_pipeline.recipe.documents import dump

_CUTOFF_IN_CELLS = 10
_VERTICAL_EXAMPLES = {"pressure": "ln_p: 0.4", "height": "m: 500", "model": "levels: 3"}


def starter_recipe(arguments: Sequence[str]) -> str:
    """For these members' files and tables. Its paths are the ones given."""
    try:
        tables = [one for one in arguments if _is_table(one)]
        members = [one for one in arguments if one not in tables]
        if not members:
            raise InputError(
                listed(arguments), "none of these holds members", "Name the members' files too."
            )
        with ExitStack() as files:
            ensemble = open_background(Background.parse({"files": members}), 0, files)
    except SettingError as error:
        raise InputError("init", error.cause, error.remedy) from None
    return "\n".join(_lines(ensemble, members, tables)) + "\n"


def _is_table(pattern: str) -> bool:
    path = Location.parse({"files": pattern}).find("init")[0].path
    if not is_netcdf(path):
        return True
    with open_netcdf(path) as dataset:
        names = {str(name).lower() for name in dataset.variables}
        return len(dataset.sizes) <= 1 and bool(names & {"value", "lat", "latitude"})


def _setting(indent: int, key: str, value: object, comment: str = "") -> str:
    line = f"{' ' * indent}{key}: {dump(value, inline=True)}"
    return f"{line:<36}  # {' '.join(comment.split())}" if comment else line


def _shortest(names: list[str]) -> str | list[str]:
    """One glob, if it matches exactly these files."""
    paths = {Path(name) for name in names}
    first = Path(names[0])
    if (
        len(paths) > 1
        and paths == set(first.parent.glob(f"*{first.suffix}"))
        and not set(str(first)) & set("[{")
    ):
        return str(first.parent / f"*{first.suffix}")
    return names[0] if len(names) == 1 else names


def _lines(ensemble: Ensemble, members: list[str], tables: list[str]) -> Iterator[str]:
    yield "# Save this in the current folder. Then: da-pipeline check RECIPE"
    yield from (f"# {' '.join(line.splitlines())}" for line in describe_ensemble(ensemble))
    yield "title: My reanalysis"
    yield "background:"
    yield _setting(2, "files", _shortest(members))
    yield _setting(2, "variables", list(ensemble.fields))
    yield "observations:"
    for table in tables:
        yield from _source(ensemble, table)
    if not tables:
        yield from _source(ensemble, None)
    yield "analysis:"
    yield "  localization:"
    spacing = max(grid.spacing for grid in by_grid(ensemble.fields.values()))
    key = "cutoff_km" if ensemble.space.is_geographic else "cutoff"
    cutoff = float(f"{_CUTOFF_IN_CELLS * spacing:.2g}") or 1.0
    yield _setting(
        4,
        key,
        int(cutoff) if cutoff.is_integer() else cutoff,
        "the taper is zero here: about ten cells",
    )
    for kind in sorted(
        {str(one.levels.kind) for one in ensemble.fields.values() if len(one.levels) > 1}
    ):
        yield f"    # vertical_cutoff_{_VERTICAL_EXAMPLES[kind]}"
    yield _setting(2, "inflation", {"variance_factor": 1.0}, "above 1 if the spread is too small")
    yield "output:"
    yield "  path: out/reanalysis"


def _source(ensemble: Ensemble, table: str | None) -> Iterator[str]:
    field, axes = next(iter(ensemble.fields.values())), ensemble.space.axes
    found: dict[str, str] = {}
    if table is None:
        wanted = [*(["time"] if len(ensemble.timeline) > 1 else []), *axes, "value"]
        wanted += [columns.level_column(field.levels)] if len(field.levels) > 1 else []
        yield _setting(
            2, "- files", "observations.csv", f"NAME YOURS, with columns {listed(wanted)}"
        )
    else:
        yield _setting(2, "- files", table)
        target = Target(ensemble.fields, ensemble.space, ensemble.timeline.calendar, None)
        path = Location.parse({"files": table}).find("init")[0].path
        sheet = next(read_sheets([path], Reading(), target))
        found = columns.find_columns(
            sheet, columns.roles(target.space, target.fields), Reading(), "observations"
        )
        if lacking := [role for role in (*axes, "value") if role not in found]:
            others = [name for name in sheet.frame.columns if name not in found.values()]
            yield _setting(
                4,
                "columns",
                dict.fromkeys(lacking, "NAME"),
                f"CHOOSE from {listed(others, most=24)}",
            )
    if "variable" not in found:
        yield _setting(4, "variable", field.name, "the field observed")
        if field.units and "units" not in found:
            yield _setting(4, "# units", field.units, "the table's, if they are not the field's")
    if "error_std" not in found:
        yield _setting(4, "error_std", 1.0, "SET THIS, in the table's units")
    yield _setting(4, "# withhold", {"every": 5}, "keep some rows back, as an independent check")
