"""Making a Dataset say all that we need of it, before anything is detected in it."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from da_pipeline.ensemble.options import Layout
from da_pipeline.errors import SettingError, suggestion
from da_pipeline.files.datasets import open_dataset
from da_pipeline.files.netcdf import unpacked
from da_pipeline.geometry.fields import MODULO
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.hints import GEOGRAPHIC, CoordinateNames, Finder
from da_pipeline.geometry.meshes import with_face_centres
from da_pipeline.geometry.projections import with_latitudes

FROM_GRID_FILE = "from_grid_file"  # a mark in a variable's encoding


def completed(dataset: xr.Dataset, layout: Layout, origin: str) -> xr.Dataset:
    dataset = dataset.copy()
    if any(
        {"_FillValue", "scale_factor", "missing_value"} & set(one.attrs)
        for one in dataset.data_vars.values()
    ):
        dataset = unpacked(dataset)
    if layout.grid_file:
        dataset = _with_grid_file(dataset, Path(layout.grid_file))
    dataset = _renamed(dataset, layout, origin)
    for name in present(layout.units, dataset.variables, layout, "units", origin):
        dataset.variables[name].attrs["units"] = layout.units[name]
    for name in present(layout.modulo, dataset.variables, layout, "modulo", origin):
        dataset.variables[name].attrs[MODULO] = layout.modulo[name]
    if not layout.coordinates.given("x", "y"):
        dataset = with_face_centres(with_latitudes(dataset, origin), origin)
    return _with_staggered_positions(dataset, layout, origin)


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


def _renamed(dataset: xr.Dataset, layout: Layout, origin: str) -> xr.Dataset:
    old_names = present(
        layout.rename, [*dataset.variables, *dataset.sizes], layout, "rename", origin
    )
    if not old_names:
        return dataset
    names = {old: layout.rename[old] for old in old_names}
    try:
        dataset = dataset.rename(names).copy()
    except ValueError as error:
        raise SettingError(
            "background.rename", f"in {origin}, {error}", "Pick another name."
        ) from error
    for variable in dataset.variables.values():
        for notes in (variable.attrs, variable.encoding):
            for key in {"coordinates", "bounds", "grid_mapping", "formula_terms"} & set(notes):
                notes[key] = " ".join(names.get(one, one) for one in str(notes[key]).split())
    return dataset


@lru_cache(maxsize=4)
def _open_grid_file(path: Path, changed_at: int) -> xr.Dataset:
    return open_dataset(path).squeeze(drop=True).reset_coords()


def _with_grid_file(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    if not path.exists():
        raise SettingError("background.grid_file", f"there is no {path}", "Correct its path.")
    grid = _open_grid_file(path, path.stat().st_mtime_ns)
    for dim in grid.sizes.keys() & dataset.sizes.keys():
        if grid.sizes[dim] != dataset.sizes[dim]:
            cause = f"'{dim}' has {grid.sizes[dim]} points there, not {dataset.sizes[dim]}"
            raise SettingError("background.grid_file", cause, "Give the members' own grid.")
    # The two files often call one dimension differently. Its length tells which it is.
    own = {dim: size for dim, size in dataset.sizes.items() if dim not in grid.sizes}
    names = {}
    for dim, size in grid.sizes.items():
        matching = [one for one in own if own[one] == size]
        is_alone = list(grid.sizes.values()).count(size) == 1
        if dim not in dataset.sizes and len(matching) == 1 and is_alone and size > 4:
            names[dim] = matching[0]
    added = {}
    for name, variable in (
        grid.drop_vars(names, errors="ignore").rename_dims(names).variables.items()
    ):
        if name not in dataset.variables:
            added[name] = variable.copy(deep=False)
            added[name].encoding[FROM_GRID_FILE] = True
    return dataset.assign(added)


def _with_staggered_positions(dataset: xr.Dataset, layout: Layout, origin: str) -> xr.Dataset:
    """Place the fields on staggered dimensions whose own positions are absent or all alike."""
    dims = present(layout.staggered, dataset.sizes, layout, "staggered", origin)
    if not dims:
        return dataset
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    finder = Finder(dataset, CoordinateNames(), origin)
    pairs = [
        (latitude, longitude)
        for latitude in finder.candidates("latitude")
        for longitude in finder.candidates("longitude")
        if len(finder.dims(latitude)) == 2 and finder.dims(latitude) == finder.dims(longitude)
    ]
    blank = [name for pair in pairs if not np.ptp(finder.variable(pair[0]).values) for name in pair]
    usable = {finder.dims(pair[0]): pair for pair in pairs if pair[0] not in blank}
    dataset = dataset.drop_vars(blank)
    for own in dict.fromkeys(tuple(map(str, one.dims[-2:])) for one in dataset.data_vars.values()):
        base = tuple(layout.staggered[dim].of if dim in dims else dim for dim in own)
        if own in usable or base not in usable:
            continue
        positions = Space().positions(
            np.stack([finder.variable(one).values for one in usable[base]], axis=-1).astype(float)
        )
        for axis, dim in enumerate(own):
            targets = np.arange(dataset.sizes[dim]) + (
                layout.staggered[dim].offset if dim in dims else 0
            )
            positions = make_interp_spline(
                np.arange(positions.shape[axis]), positions, k=1, axis=axis
            )(targets)
        for role, values, attributes in zip(
            ("lat", "lon"), np.moveaxis(Space().places(positions), -1, 0), GEOGRAPHIC, strict=True
        ):
            dataset = dataset.assign_coords({"_".join([role, *own]): (own, values, attributes)})
    return dataset
