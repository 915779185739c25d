"""How far observations act."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from da_pipeline.analysis.vertical import VerticalScale
from da_pipeline.arrays import Array, Floats, Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError, listed, log
from da_pipeline.geometry.fields import Field, by_grid
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.levels import upward
from da_pipeline.kernels import tapers
from da_pipeline.kernels.search import NO_SHAPES, Footprints
from da_pipeline.lazy import compute
from da_pipeline.observations.operators.averaging import Averaged
from da_pipeline.observations.table import Table
from da_pipeline.options import Count, Options, Positive, Refusal

HORIZONTAL = ("cutoff_km", "sigma_km", "cutoff")
VERTICAL = ("vertical_cutoff_ln_p", "vertical_cutoff_m", "vertical_cutoff_levels")


class Reach(Options):
    """How far this source acts. What is not given here comes from `analysis.localization`."""

    cutoff_km: Positive | None = None
    """The great-circle distance at which the taper reaches zero."""
    sigma_km: Positive | None = None
    """The same width as a Gaussian's standard deviation: `cutoff_km` is 3.65 times this."""
    cutoff: Positive | None = None
    """On a non-geographic grid, the distance in the coordinates' units."""
    vertical_cutoff_ln_p: Positive | None = None
    """The difference in ln p at which the taper reaches zero. With no vertical cutoff, one solve
    serves the whole column."""
    vertical_cutoff_m: Positive | None = None
    """The same, in metres of height or depth."""
    vertical_cutoff_levels: Positive | None = None
    """The same, in levels."""
    taper: Literal["gaspari_cohn", "gaussian", "box"] | None = None
    """The shape of the weight on R⁻¹, both ways. Each is zero beyond the cutoff."""

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        for keys in (self.given(*HORIZONTAL), self.given(*VERTICAL)):
            if len(keys) > 1:
                raise Refusal(f"`{keys[0]}` and `{keys[1]}` exclude each other", "Keep one.")
        return self

    @property
    def horizontal(self) -> float | None:
        from_sigma = self.sigma_km and self.sigma_km * tapers.CUTOFF_PER_SIGMA
        return self.cutoff_km or self.cutoff or from_sigma

    @property
    def vertical(self) -> float | None:
        return self.vertical_cutoff_ln_p or self.vertical_cutoff_m or self.vertical_cutoff_levels


class Localization(Reach):
    """How far observations act. With no cutoff, every observation acts everywhere."""

    taper: Literal["gaspari_cohn", "gaussian", "box"] = "gaspari_cohn"
    """The shape of the weight on R⁻¹, both ways. Each is zero beyond the cutoff."""
    max_observations: Count | None = None
    """Use at most this many in a solve: those with the largest taper. Default: all in reach."""


@dataclass(frozen=True)
class Localizer:
    """The localisation of every source, checked against the ensemble."""

    space: Space
    vertical: VerticalScale | None
    cutoffs: np.ndarray  # by source
    vertical_cutoffs: np.ndarray
    tapers: np.ndarray
    max_observations: int | None
    kernels: Mapping[int, Averaged]

    def with_kernels(self, kernels: Mapping[int, Averaged]) -> "Localizer":
        """Have those with a vertical cutoff localised by their averaging kernels."""
        kernels = {n: one for n, one in kernels.items() if np.isfinite(self.vertical_cutoffs[n])}
        for number in kernels:
            if self.vertical and self.vertical.counts_levels and self.vertical.reference.formula:
                cause = "a kernel cannot be placed among levels that differ from place to place"
                raise SettingError(
                    f"observations.{number}.operator",
                    cause,
                    "Give the vertical cutoff in ln p or m.",
                )
        return replace(self, kernels=kernels)

    def layers(
        self, ensemble: Ensemble, fields: Sequence[Field], times: Integers
    ) -> tuple[Integers, Array]:
        """Give the layer of each row of these fields of one grid, and the layers' heights."""
        if not self.vertical:
            rows = len(times) * sum(len(field.levels) for field in fields)
            return np.zeros(rows, np.int64), np.full(1, np.nan)
        layer_of_row, heights = self.vertical.layers(ensemble, fields, times)
        # In a run they are computed first, so that no tile's task waits for another's members.
        return layer_of_row, compute(heights)[0] if ensemble.chunks else heights

    def footprints(self, table: Table) -> Footprints:
        heights, shape_of, shapes = table.scaled_height.copy(), np.full(len(table), -1), NO_SHAPES
        for number, kernel in self.kernels.items() if self.vertical else ():
            rows = np.flatnonzero(table.source == number)
            own = self._shapes(kernel, table.row[rows])
            heights[rows] = own[np.arange(len(rows)), 0, own[:, 1].argmax(axis=1)]  # its peak
            shape_of[rows] = len(shapes) + np.arange(len(rows))
            width = max(own.shape[2], shapes.shape[2])
            shapes = np.vstack(
                [np.pad(one, [(0, 0), (0, 0), (0, width - one.shape[2])]) for one in (shapes, own)]
            )
        by_source = (
            one[table.source] for one in (self.cutoffs, self.vertical_cutoffs, self.tapers)
        )
        return Footprints._make(
            [
                self.space.positions(table.places),
                heights,
                *by_source,
                np.arange(len(table)),
                shape_of,
                shapes,
            ]
        )

    def _shapes(self, kernel: Averaged, rows: Integers) -> Floats:
        assert self.vertical
        reference = self.vertical.reference
        heights = self.vertical.scaled(
            upward(reference.kind or "model", kernel.levels[rows]), reference.upward
        )
        sizes = np.abs(kernel.weights[rows]) * np.isfinite(heights)
        return np.stack(
            [heights, sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)], axis=1
        )


def localizer(
    common: Localization, sources: Sequence[Reach | None], fields: Mapping[str, Field]
) -> Localizer:
    space = next(iter(fields.values())).grid.space
    reaches = [source or Reach() for source in sources]
    keyed: dict[str, Reach] = {"analysis.localization": common}
    keyed |= {f"observations.{number}.localization": one for number, one in enumerate(reaches)}
    for key, reach in keyed.items():
        _check_horizontal(reach, reach.taper or common.taper, space, key)
    found = Localizer(
        space,
        _vertical_scale(keyed, fields),
        np.array([one.horizontal or common.horizontal or math.inf for one in reaches]),
        np.array([one.vertical or common.vertical or math.inf for one in reaches]),
        np.array([tapers.CODES[one.taper or common.taper] for one in reaches], np.int64),
        common.max_observations,
        kernels={},
    )
    _check_has_cutoffs(found, common, reaches, fields)
    return found


def _check_horizontal(reach: Reach, taper: str, space: Space, key: str) -> None:
    for name in reach.given(*HORIZONTAL):
        if space.is_geographic and name == "cutoff":
            cause = "this grid has latitudes and longitudes, so distances are in km"
            raise SettingError(f"{key}.cutoff", cause, "Use `cutoff_km`.")
        if not space.is_geographic and name != "cutoff":
            raise SettingError(
                f"{key}.{name}",
                f"no latitude and longitude were found, only {listed(space.axes)}",
                "Name them in `background.coordinates`, or use `cutoff`, in the axes' own units.",
            )
        if name == "sigma_km" and taper == "box":
            raise SettingError(f"{key}.sigma_km", "a box has no σ", "Use `cutoff_km`.")


def _vertical_scale(
    keyed: Mapping[str, Reach], fields: Mapping[str, Field]
) -> VerticalScale | None:
    used = {name: key for key, reach in keyed.items() for name in reach.given(*VERTICAL)}
    if not used:
        return None
    name, key = used.popitem()
    for other in used:
        cause = f"`{other}` is used elsewhere, and all sources must measure height alike"
        raise SettingError(f"{key}.{name}", cause, "Use one of them throughout.")
    return VerticalScale.for_fields(name.removeprefix("vertical_cutoff_"), fields, f"{key}.{name}")


def _check_has_cutoffs(
    found: Localizer, common: Localization, reaches: Sequence[Reach], fields: Mapping[str, Field]
) -> None:
    key, remedy = "analysis.localization", "Give a cutoff, or remove the key."
    unlocalised = np.isinf(found.cutoffs) & np.isinf(found.vertical_cutoffs)
    for number in np.flatnonzero(unlocalised).tolist():
        if reaches[number].taper:
            raise SettingError(
                f"observations.{number}.localization.taper", "it has no cutoff", remedy
            )
    if unlocalised.all() and common.taper != "gaspari_cohn":
        raise SettingError(f"{key}.taper", "it has no cutoff", remedy)
    if unlocalised.any() and common.max_observations:
        cause = "with no cutoff, no observation is nearer than another"
        raise SettingError(f"{key}.max_observations", cause, remedy)
    grids = list(by_grid(fields.values()))
    if np.isinf(found.cutoffs).any() and max(grid.size for grid in grids) > 10:
        log.warning(
            "With no `%s.%s`, observations act across the whole grid.",
            *(key, "cutoff_km" if found.space.is_geographic else "cutoff"),
        )
    spacing = max(grid.spacing for grid in grids)
    if found.cutoffs.min(initial=math.inf) < spacing:
        log.warning(
            "A cutoff of %g is below the grid's spacing of %.3g: some observations reach no point.",
            *(found.cutoffs.min(), spacing),
        )
