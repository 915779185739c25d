"""Which winds and currents are along the grid's axes, and so must be turned to be observed."""

from collections.abc import Iterator

from da_pipeline.ensemble.options import Layout
from da_pipeline.errors import SettingError, suggestion
from da_pipeline.geometry.fields import Vector
from da_pipeline.geometry.hints import Finder

# CF's names along the grid, and the names of what they become.
_ALONG_GRID = {
    ("x_wind", "y_wind"): ("eastward_wind", "northward_wind"),
    ("grid_eastward_wind", "grid_northward_wind"): ("eastward_wind", "northward_wind"),
    ("sea_water_x_velocity", "sea_water_y_velocity"): (
        "eastward_sea_water_velocity",
        "northward_sea_water_velocity",
    ),
    ("sea_ice_x_velocity", "sea_ice_y_velocity"): (
        "eastward_sea_ice_velocity",
        "northward_sea_ice_velocity",
    ),
}
_GRIB = ("eastward_wind", "northward_wind")


def grid_vectors(finder: Finder, layout: Layout) -> dict[str, Vector]:
    """For each component. A component whose partner cannot be told has None in its place."""
    found = dict(_by_attributes(finder))
    for u, v in layout.grid_vectors:
        if u in finder.known and v in finder.known:
            found |= {
                name: Vector(u, v, found[name].alias if name in found else None) for name in (u, v)
            }
        elif not layout.allow_absent:
            name = v if u in finder.known else u
            raise SettingError(
                "background.grid_vectors",
                f"{finder.origin} has no '{name}'",
                suggestion(name, finder.known),
            )
    return found


def _by_attributes(finder: Finder) -> Iterator[tuple[str, Vector]]:
    def called(standard_name: str) -> list[str]:
        names = [
            str(one)
            for one in finder.dataset.data_vars
            if finder.attribute(str(one), "standard_name") == standard_name
        ]
        return [
            one
            for one in names
            if standard_name not in _GRIB or finder.attribute(one, "GRIB_uvRelativeToGrid") == "1"
        ]

    def partner(name: str, others: list[str]) -> str | None:
        """u10 goes with v10, and ua with va."""
        alike = [
            one
            for one in others
            if one.lower().replace("v", "u").replace("y", "x")
            == name.lower().replace("v", "u").replace("y", "x")
        ]
        return next(iter(alike), others[0] if len(others) == 1 else None)

    for (x, y), (east, north) in {**_ALONG_GRID, _GRIB: _GRIB}.items():
        us, vs = called(x), called(y)
        yield from (
            (u, Vector(u, partner(u, vs) if len(us) == len(vs) else None, east)) for u in us
        )
        yield from (
            (v, Vector(partner(v, us) if len(us) == len(vs) else None, v, north)) for v in vs
        )
