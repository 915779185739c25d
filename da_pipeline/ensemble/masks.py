"""Masks that are given as variables of their own."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from da_pipeline.arrays import Booleans
from da_pipeline.ensemble.describing import static_values
from da_pipeline.ensemble.options import Mask
from da_pipeline.ensemble.pieces import Piece
from da_pipeline.errors import InputError, SettingError, listed, log, suggestion
from da_pipeline.geometry.fields import Field

_KEY = "background.mask"


def read_masks(
    pieces: Sequence[Piece], masks: Sequence[Mask], fields: Mapping[str, Field]
) -> dict[str, Booleans]:
    """The cells to keep, as (level, *grid.shape), for each field that has a mask's dimensions."""
    found: dict[str, Booleans] = {}
    for mask in masks:
        keep = _read(pieces, mask)
        dims = set(keep.dims)
        fitting = [
            one for one in fields.values() if set(one.grid.dims) <= dims or dims <= set(one.sizes)
        ]
        if not fitting:
            raise SettingError(
                _KEY, f"no field has the mask's dimensions {keep.dims}", "Check its name."
            )
        for field in fitting:
            # Under a mask with levels, a field without them is kept where any level is.
            own = keep.reduce(np.any, [dim for dim in keep.dims if dim not in field.sizes])
            sizes = {dim: field.sizes[dim] for dim in field.inner_dims}
            found[field.name] = own.set_dims(sizes).values.reshape(
                -1, *field.grid.shape
            ) & found.get(field.name, True)
    if masks and (unmasked := [name for name in fields if name not in found]):
        log.warning(
            "No mask in `%s` lies on the grid of %s: list one for it too.", _KEY, listed(unmasked)
        )
    return found


def _read(pieces: Sequence[Piece], mask: Mask) -> xr.Variable:
    first = pieces[0]
    if mask.variable not in first.finder.known:
        cause = f"{first.origin} has no variable '{mask.variable}'"
        raise SettingError(f"{_KEY}.variable", cause, suggestion(mask.variable, first.finder.known))
    values = static_values(first, mask.variable, must_be_constant=True)
    for piece in pieces[1:]:
        if mask.variable in piece.finder.known and not static_values(
            piece, mask.variable, must_be_constant=True
        ).broadcast_equals(values):
            cause = f"it differs from the mask in {first.origin}"
            remedy = "Mark masked cells with missing values instead."
            raise InputError(f"{piece.origin}, variable '{mask.variable}'", cause, remedy)
    keep = xr.Variable(values.dims, values.values == mask.keep)
    if not keep.any():
        cause = f"'{mask.variable}' is nowhere {mask.keep:g}"
        raise SettingError(f"{_KEY}.keep", cause, f"Choose from: {listed(np.unique(values))}.")
    return keep
