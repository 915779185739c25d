"""Making a Dataset say all that we need of it, before anything is detected in it."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

import xarray as xr

from da_pipeline.ensemble.names import matching, present
from da_pipeline.ensemble.options import Layout
from da_pipeline.ensemble.points import with_identifiers
from da_pipeline.ensemble.restart_layout import current_level, interior, with_named_dimensions
from da_pipeline.ensemble.staggering import with_staggered_positions
from da_pipeline.errors import SettingError
from da_pipeline.files.grib import NUMBERED_NAME
from da_pipeline.files.locations import Match, by_tiles, find_files
from da_pipeline.files.netcdf import unpacked
from da_pipeline.files.tiles import open_tiles
from da_pipeline.geometry.calendars import holds_times
from da_pipeline.geometry.fields import MODULO
from da_pipeline.geometry.formulas import at_points
from da_pipeline.geometry.implied import with_implied_positions
from da_pipeline.geometry.meshes import with_mesh_positions
from da_pipeline.geometry.projections import with_latitudes

FROM_GRID_FILE = "from_grid_file"  # a mark in a variable's encoding


def completed(dataset: xr.Dataset, layout: Layout, origin: str) -> xr.Dataset:
    dataset = dataset.copy()
    if any(
        {"_FillValue", "scale_factor", "missing_value"} & set(one.attrs)
        for one in dataset.data_vars.values()
    ):
        dataset = unpacked(dataset)
    dataset = _with_numbered_names(dataset, layout)
    dataset = with_named_dimensions(dataset, layout, origin)
    inside, sizes = interior(dataset, layout, origin), dict(dataset.sizes)
    if index := inside | current_level(dataset, layout, origin):
        dataset = dataset.isel(index, drop=True)
    if layout.grid_file:
        ghosts = {dim: (sizes[dim], own) for dim, own in inside.items()}
        dataset = _with_grid_file(dataset, layout.grid_file, ghosts)
    dataset = _selected(_renamed(dataset, layout, origin), layout, origin)
    for pattern, attributes in layout.attributes.items():
        for name in matching(pattern, dataset.variables, layout, "attributes", origin):
            dataset.variables[name].attrs.update(attributes)
    for name in present(layout.units, dataset.variables, layout, "units", origin):
        dataset.variables[name].attrs["units"] = layout.units[name]
    for name in present(layout.modulo, dataset.variables, layout, "modulo", origin):
        dataset.variables[name].attrs[MODULO] = layout.modulo[name]
    dataset = _with_plain_dimensions(dataset)
    if not layout.coordinates.given("x", "y"):
        dataset = with_implied_positions(with_latitudes(dataset, origin), origin)
    dataset = with_mesh_positions(dataset, origin)
    if layout.points:
        dataset = with_identifiers(dataset, layout.points, layout.coordinates, origin)
    return with_staggered_positions(dataset, layout, origin)


def _with_numbered_names(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Call a GRIB field by its numbered name, such as `t_3`, if the recipe does."""
    used = {*(layout.variables or ()), *layout.rename, *layout.units, *layout.modulo}
    names = {name: own.attrs.get(NUMBERED_NAME) for name, own in dataset.variables.items()}
    wanted = {name: other for name, other in names.items() if other in used}
    return dataset.rename_vars(wanted) if wanted else dataset


def _selected(dataset: xr.Dataset, layout: Layout, origin: str) -> xr.Dataset:
    for dim in present(layout.select, dataset.sizes, layout, "select", origin):
        index, size = layout.select[dim], dataset.sizes[dim]
        if not -size <= index < size:
            cause = f"in {origin}, '{dim}' has a length of {size}"
            raise SettingError(f"background.select.{dim}", cause, "Count from 0, or back from −1.")
        dataset = dataset.isel({dim: index})
    return dataset


def _with_plain_dimensions(dataset: xr.Dataset) -> xr.Dataset:
    """Rename each variable that bears its dimension's name but lies along others too."""
    names = {
        str(name): at_points(str(name))
        for name, variable in dataset.variables.items()
        if name in dataset.sizes and variable.dims != (name,)
    }
    if not names:
        return dataset
    renamed = {new: dataset.variables[old].to_base_variable() for old, new in names.items()}
    return _with_references(dataset.drop_vars(names).assign_coords(renamed), names)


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
    return _with_references(dataset, names)


def _with_references(dataset: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """Put the new names into the attributes that refer to variables."""
    for variable in dataset.variables.values():
        for notes in (variable.attrs, variable.encoding):
            for key in {"coordinates", "bounds", "grid_mapping", "formula_terms"} & set(notes):
                notes[key] = " ".join(names.get(one, one) for one in str(notes[key]).split())
    return dataset


@lru_cache(maxsize=4)
def _open_grid_file(tiles: tuple[Match, ...], changed_at: tuple[int, ...]) -> xr.Dataset:
    return open_tiles(tiles, ExitStack()).squeeze(drop=True).reset_coords()


def _with_grid_file(
    dataset: xr.Dataset, pattern: str, ghosts: Mapping[str, tuple[int, slice]]
) -> xr.Dataset:
    """The file may have the members' `ghosts` or not. Those are by whole length and interior."""
    key = "background.grid_file"
    if not Path(pattern).exists() and not set(pattern) & set("*?[{"):
        raise SettingError(key, f"there is no {pattern}", "Correct its path.")
    tiles, *others = by_tiles(find_files([pattern], key))
    if others:
        raise SettingError(key, "several files match", "Name one, or tiles as in grid{tile}.nc.")
    grid = _open_grid_file(tuple(tiles), tuple(own.path.stat().st_mtime_ns for own in tiles))
    grid = grid.isel(
        {dim: own for dim, (size, own) in ghosts.items() if grid.sizes.get(dim) == size}
    )
    # The grid may come from a history file, whose own records are none of the members'.
    records = [
        dim for dim in grid.sizes if str(dim).lower() == "time" or holds_times(grid[dim].variable)
    ]
    grid = grid.drop_dims([dim for dim in records if dim not in dataset.sizes])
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
