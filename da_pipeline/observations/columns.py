"""Which column of a sheet is which."""

from collections.abc import Mapping

from da_pipeline.errors import InputError, SettingError, listed, suggestion
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.levels import Levels
from da_pipeline.observations.options import Reading
from da_pipeline.observations.sheet import Sheet

# name: (the table's column that it fills, its units, and the factor to that column's)
VERTICAL = {
    "pressure_pa": ("pressure", "Pa", 1.0),
    "pressure_hpa": ("pressure", "hPa", 100.0),
    "height_m": ("height", "m", 1.0),
    "depth_m": ("height", "m", -1.0),
}
CLOCK = ("year", "month", "day", "hour", "minute", "second")
_OTHER_TIMES = ("valid_time", "datetime", "date_time", "timestamp", "obs_time", "time_utc")
_SHORT = {"latitude": "lat", "longitude": "lon"}
_STANDARD_NAMES = {
    **{name: name for name in ("time", "latitude", "longitude")},
    **{"pressure_pa": "air_pressure", "height_m": "height", "depth_m": "depth"},
    "station": "platform_id",
}


def roles(space: Space, fields: Mapping[str, Field]) -> list[str]:
    """The names of the columns that mean something for this ensemble."""
    model_levels = [one.levels.name for one in fields.values() if one.levels.kind == "model"]
    common = [
        "time",
        "date",
        *CLOCK,
        "value",
        "error_std",
        "variable",
        "units",
        "station",
        *VERTICAL,
    ]
    return list(dict.fromkeys([*space.axes, *common, *filter(None, model_levels)]))


def level_column(levels: Levels) -> str:
    """The usual column for observations among these levels."""
    if levels.kind == "height":
        return "depth_m" if levels.is_under_water else "height_m"
    return "pressure_hpa" if levels.kind == "pressure" else str(levels.name)


def likely_names(known: list[str], options: Reading) -> set[str]:
    return {
        name.lower() for name in [*known, *_SHORT.values(), *filter(None, options.columns.values())]
    }


def find_columns(sheet: Sheet, known: list[str], options: Reading, key: str) -> dict[str, str]:
    """For each of the `known` roles that the sheet has, the name of its column."""
    present = list(sheet.frame.columns)

    def called(*names: str) -> list[str]:
        exact = [column for column in present if column == names[0]] if len(names) == 1 else []
        folded = {name.lower() for name in names}
        return exact or [column for column in present if column.strip().lower() in folded]

    found: dict[str, list[str]] = {}
    for given, column in options.columns.items():
        role = next((one for one in known if given.lower() in (one.lower(), _SHORT.get(one))), None)
        if role is None:
            cause = f"'{given}' is not a column that we know"
            raise SettingError(f"{key}.columns.{given}", cause, suggestion(given, known))
        found[role] = called(column) if column else []
        if column and not found[role]:
            cause = f"{sheet.origin} has no column '{column}'"
            raise SettingError(f"{key}.columns.{given}", cause, suggestion(column, present))

    for role in known:
        if role not in found:
            taken = {column for columns in found.values() for column in columns}
            columns = called(role, _SHORT.get(role, role))
            if not columns and role == "value" and options.variable:
                columns = called(options.variable) or _with_standard_name(sheet, options.variable)
            if not columns and role == "time":
                dated = [one for one in present if sheet.holds_times(one)]
                columns = called(*_OTHER_TIMES) or dated
            found[role] = [column for column in columns if column not in taken]
    for role, standard_name in _STANDARD_NAMES.items():
        taken = {column for columns in found.values() for column in columns}
        if role in known and not found[role] and role not in options.columns:
            found[role] = [
                one for one in _with_standard_name(sheet, standard_name) if one not in taken
            ]

    for role, columns in found.items():
        if len(columns) > 1:
            cause = f"columns {listed(columns)} could each be the {role}"
            raise InputError(sheet.origin, cause, f"Rename one, or choose in `{key}.columns`.")
    return {role: columns[0] for role, columns in found.items() if columns}


def _with_standard_name(sheet: Sheet, name: str) -> list[str]:
    return [one for one in sheet.frame.columns if sheet.attribute(one, "standard_name") == name]


def missing_column(sheet: Sheet, role: str, key: str, otherwise: str = "") -> InputError:
    return InputError(
        sheet.origin,
        f"there is no `{role}` column among {listed(sheet.frame.columns, most=24)}",
        f"Name it in `{key}.columns`, as in {{{role}: NAME}}{otherwise}.",
    )
