"""Vertical localisation in model space: the modes whose products make up the taper."""

import warnings

import numpy as np

from da_pipeline.analysis.vertical import VerticalScale
from da_pipeline.arrays import Floats
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.geometry.fields import by_grid
from da_pipeline.kernels.footprints import Footprints, Metric
from da_pipeline.kernels.neighbours import Places, patches
from da_pipeline.lazy import compute

_EXPLAINED = 0.99


def vertical_modes(
    ensemble: Ensemble, scale: VerticalScale, cutoff: float, taper: int
) -> dict[str | None, Floats]:
    """(mode, level) for each field: the taper's leading eigenvectors, scaled to keep variances.

    A field with no height, which `None` stands for, is tapered alike to every level.
    """
    heights = _mean_heights(ensemble, scale)
    known = np.unique(np.concatenate(list(heights.values())))
    known = known[np.isfinite(known)]
    eigenvalues, vectors = np.linalg.eigh(_tapers(known, cutoff, taper))
    eigenvalues, vectors = eigenvalues[::-1].clip(0), vectors[:, ::-1]
    count = np.searchsorted(eigenvalues.cumsum(), _EXPLAINED * eigenvalues.sum()) + 1
    while not (np.abs(vectors[:, :count]).max(axis=1) > 1e-3).all():  # a level that is all alone
        count += 1
    modes = vectors[:, :count] * np.sqrt(eigenvalues[:count])
    modes *= np.where(modes.sum(axis=0) < 0, -1, 1) / np.linalg.norm(modes, axis=1)[:, None]
    even = np.linalg.lstsq(modes, np.ones(len(modes)))[0]
    modes = np.vstack([modes, even / np.linalg.norm(even)]).T  # NaN is sorted to this last place
    by_field: dict[str | None, Floats] = {None: modes[:, -1:]}
    by_field |= {name: modes[:, np.searchsorted(known, own)] for name, own in heights.items()}
    by_levels = {
        one.levels.name: by_field[name][:, : len(one.levels)]
        for name, one in ensemble.fields.items()
    }
    return by_field | {
        name: np.tile(by_levels[one.levels.name], one.categories.count)
        for name, one in ensemble.auxiliaries.items()
        if one.levels.name and one.levels.name in by_levels
    }


def _mean_heights(ensemble: Ensemble, scale: VerticalScale) -> dict[str, Floats]:
    """Of each field's levels, at the ensemble's first time."""
    found: dict[str, Floats] = {}
    for fields in by_grid(ensemble.fields.values()).values():
        layer_of_row, heights = scale.layers(ensemble, fields, np.zeros(1, np.int64))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a layer with no height
            means = np.nanmean(compute(heights)[0].reshape(len(heights), -1), axis=1)
        ends = np.cumsum([one.column_size for one in fields])
        names = (one.name for one in fields)
        found |= dict(zip(names, np.split(means[layer_of_row], ends[:-1]), strict=True))
    return found


def _tapers(heights: Floats, cutoff: float, taper: int) -> Floats:
    positions, matrix = np.zeros((len(heights), 3)), np.zeros((len(heights),) * 2)
    positions[:, 0] = heights
    footprints = Footprints.of_points(positions, cutoff)._replace(
        tapers=np.full(len(heights), taper)
    )
    for patch in patches(footprints, Places.of_row(positions, Metric(0.0, (0.0, 0.0, 0.0)))):
        matrix[patch.points] = patch.tapers.toarray()
    return matrix
