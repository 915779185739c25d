"""Finding the levels of a field."""

from collections.abc import Mapping, Sequence

import numpy as np

from da_pipeline import units
from da_pipeline.arrays import Floats
from da_pipeline.errors import InputError, SettingError, listed, log, suggestion
from da_pipeline.geometry.formulas import (
    Formula,
    LevelDefinition,
    Role,
    cf_formula,
    defined_formula,
)
from da_pipeline.geometry.hints import Finder
from da_pipeline.geometry.levels import Kind, Levels

_SURFACE_NAMES = ("surface_", "sea_surface_", "air_pressure_at_mean_sea", "air_pressure_at_sea")
_NEAR_SURFACE_M = 20.0
_FIELDS_OF_HEIGHT: dict[str, Role] = {
    "air_pressure": "pressure",
    "altitude": "height",
    "geopotential_height": "height",
    "height": "height",
    "depth": "depth",
}


def is_vertical(finder: Finder, name: str) -> bool:
    return (
        name in finder.candidates("level")
        or bool(finder.attribute(name, "formula_terms"))
        or _physical_kind(finder, name) is not None
    )


def _physical_kind(finder: Finder, name: str) -> tuple[Kind, float] | None:
    """The kind of level, and the factor that turns its values into Pa or into m upwards."""
    names, unit = finder.names, finder.attribute(name, "units")
    for role, base, sign in (("pressure", "Pa", 1), ("height", "m", 1), ("depth", "m", -1)):
        if name == getattr(names, role):
            scale = units.scale_to(unit, base)
            if scale is None:
                cause = f"'{name}' has units '{unit}', which are not those of {role}"
                remedy = f"State them in `background.units`, as in {{{name}: {base}}}."
                raise SettingError(f"background.coordinates.{role}", cause, remedy)
            return "pressure" if role == "pressure" else "height", sign * scale

    words = f"{name} {finder.attribute(name, 'standard_name')}".lower()
    # The values of a hybrid or sigma coordinate are nominal, even where they bear units.
    described = f"{words} {finder.attribute(name, 'long_name').lower()} {unit.lower()}"
    if finder.attribute(name, "formula_terms") or "hybrid" in described or "sigma" in described:
        return None
    if scale := units.scale_to(unit, "Pa"):
        return "pressure", scale
    positive = finder.attribute(name, "positive").lower()
    is_level = (
        positive or name in finder.candidates("level") or "depth" in words or "height" in words
    )
    if is_level and (scale := units.scale_to(unit, "m")):
        is_depth = "depth" in words and not (finder.variable(name).values < 0).any()
        return "height", -scale if positive == "down" or (is_depth and not positive) else scale
    return None


def detect_levels(
    finder: Finder,
    field: str,
    dims: Sequence[str],
    own: Sequence[str],
    defined: Mapping[str, LevelDefinition],
) -> Levels:
    """`dims` are the field's dimensions off the grid, and `own` are its coordinates."""
    long_dims = [dim for dim in dims if finder.dataset.sizes[dim] > 1]
    if len(long_dims) > 1:
        raise InputError(
            f"{finder.origin}, variable '{field}'",
            f"besides its grid it has dimensions {listed(long_dims)}, and only one can be levels",
            "If one counts members or times, name it in `background.coordinates`; "
            "else leave the field out of `background.variables`.",
        )
    given = [
        getattr(finder.names, role) for role in finder.names.given("pressure", "height", "depth")
    ]
    if long_dims:
        names = [
            name for name in (*given, *long_dims, *own) if finder.dims(name) == (long_dims[0],)
        ]
    else:
        names = [name for name in own if finder.variable(name).size == 1]
    names = [name for name in names if finder.variable(name).dtype.kind in "fiu"]

    if long_dims and (formula := _formula(finder, field, long_dims[0], names, defined)):
        dim, count = long_dims[0], finder.dataset.sizes[long_dims[0]]
        labels = (
            finder.variable(dim).values.astype(float) if dim in names else np.arange(float(count))
        )
        return Levels(
            "pressure" if formula.role == "pressure" else "height",
            np.full(count, np.nan),
            dim,
            labels,
            is_altitude=formula.role == "height"
            and not any(
                finder.attribute(one, "standard_name") == "height" for one in formula.variables
            ),
            formula=formula,
        )

    at_surface = finder.attribute(field, "standard_name").startswith(_SURFACE_NAMES)
    for name in names:
        if physical := _physical_kind(finder, name):
            kind, scale = physical
            labels = finder.variable(name).values.astype(float).ravel()
            near = kind == "height" and np.abs(labels * scale).max() <= _NEAR_SURFACE_M
            levels = Levels(
                kind,
                labels * scale,
                name,
                labels,
                at_surface or bool(near),
                scale < 0,
                finder.attribute(name, "standard_name") == "altitude",
                bounds=_bounds(finder, name, scale),
            )
            return _checked(levels, finder.origin)
    if not long_dims and finder.attribute(field, "standard_name").startswith("sea_surface_"):
        return Levels("height", np.zeros(1), at_surface=True, of_the_sea=True)
    if not long_dims:
        return Levels(at_surface=at_surface)
    name = long_dims[0]
    labels = (
        finder.variable(name).values if name in names else np.arange(finder.dataset.sizes[name])
    )
    return _checked(
        Levels("model", labels.astype(float), name, labels.astype(float)), finder.origin
    )


def _bounds(finder: Finder, name: str, scale: float) -> Floats | None:
    """Read the cells' ends from CF's `bounds`, or from the `edges` that MOM and POP write."""
    own = finder.attribute(name, "bounds") or finder.attribute(name, "edges")
    if own not in finder.known:
        return None
    ends, count = finder.variable(own), finder.variable(name).size
    if ends.shape == (count + 1,):
        return np.column_stack([ends.values[:-1], ends.values[1:]]).astype(float) * scale
    if ends.size != 2 * count:
        return None
    ends = ends.transpose(*finder.dims(name), ..., missing_dims="ignore")
    return ends.values.reshape(count, 2).astype(float) * scale


def _formula(
    finder: Finder,
    field: str,
    dim: str,
    coordinates: Sequence[str],
    defined: Mapping[str, LevelDefinition],
) -> Formula | None:
    """From the recipe, else from `formula_terms`, else from a field of pressure or height."""

    def is_on_levels(name: str) -> bool:
        return dim in finder.dims(name) and len(finder.dims(name)) > 1

    if dim in defined:
        formula = defined_formula(defined[dim], finder)
        for name in set(formula.variables) - set(finder.known):
            raise SettingError(
                f"background.levels.{dim}",
                f"{finder.origin} has no '{name}'",
                suggestion(name, finder.known),
            )
        return formula
    for role in finder.names.given("pressure", "height", "depth"):
        name = getattr(finder.names, role)
        if is_on_levels(name):
            return defined_formula(LevelDefinition.model_validate({role: name}), finder)
        if name in coordinates:
            return None
    for name in coordinates:
        if found := cf_formula(name, finder):
            if absent := sorted(set(found.variables) - set(finder.known)):
                log.warning(
                    "%s lacks %s, so '%s' counts as model levels.",
                    finder.origin,
                    listed(absent),
                    dim,
                )
                return None
            return found
    if any(_physical_kind(finder, name) for name in coordinates):
        return None
    for standard_name, role in _FIELDS_OF_HEIGHT.items():
        for name in finder.known:
            if finder.attribute(name, "standard_name") == standard_name and is_on_levels(name):
                return Formula.of("-z" if role == "depth" else "z", {"z": name}, role, finder)
    return None


def _checked(levels: Levels, origin: str) -> Levels:
    if not np.isfinite(levels.upward).all() or len(set(levels.values)) < len(levels):
        place = f"{origin}, coordinate '{levels.name}'"
        raise InputError(place, "some levels are missing, impossible or repeated", "Mend them.")
    return levels
