"""Checks that compare observations with each other, and with the background."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from da_pipeline.arrays import Booleans, Floats
from da_pipeline.errors import SettingError, counted, log
from da_pipeline.kernels.moments import mean_and_spread
from da_pipeline.observations.table import Observed, Status, Table
from da_pipeline.options import Options, Positive

_SUSPECT_SIGMAS = 20
_FEWEST_TO_SUSPECT = 3


class Screening(Options):
    """Checks against the background. Here σ² is the error variance plus the background's."""

    outlier_sigmas: Positive | None = None
    """Reject an observation that departs by more than this many σ. Default: off."""
    allow_large_offset: bool = False
    """Go on when a source's median departure is over 20σ, which usually means wrong units;
    and likewise for the fields of `recentre`."""


def reject_duplicates(table: Table, is_geographic: bool) -> Table:
    """The same report twice counts once. A monitored copy in another source is no repeat."""
    places = table.places
    if is_geographic:
        places = np.column_stack(
            [places[:, 0], np.round(np.nan_to_num(places[:, 1], posinf=0) % 360, 9)]
        )
    columns = [table.variable, table.station, table.time, table.value, *places.T]
    reports = pd.DataFrame(dict(enumerate([*columns, table.pressure, table.height, table.level])))

    def repeats(frame: pd.DataFrame, among: Booleans) -> Booleans:
        found = np.zeros(len(table), bool)
        found[among] = frame[among].duplicated()
        return found

    table = table.reject(
        repeats(reports.assign(source=table.source), table.is_usable), Status.duplicate
    )
    return table.reject(repeats(reports, table.status == Status.assimilated), Status.duplicate)


def _departures_in_sigmas(observed: Observed) -> tuple[Floats, Floats]:
    """Give each assimilated row's departure in units of its expected size, and the mean of H."""
    table = observed.table
    mean, spread = mean_and_spread(observed.members)
    expected = np.where(
        table.status == Status.assimilated, np.hypot(table.error_std, spread), np.nan
    )
    return (table.corrected - mean) / expected, mean


def reject_outliers(sigmas: float, observed: Observed) -> Observed:
    return observed.reject(np.abs(_departures_in_sigmas(observed)[0]) > sigmas, Status.outlier)


def offsets_of(sources: Iterable[int], observed: Observed) -> dict[tuple[int, str], np.ndarray]:
    """By source and variable: the departures in σ, the values, and the means of H."""
    table = observed.table
    sigmas, mean = _departures_in_sigmas(observed)
    columns = np.array([sigmas, table.value, mean])
    among = (table.status == Status.assimilated) & np.isin(table.source, list(sources))
    return {
        (source, variable): columns[:, rows]
        for source, variable, rows in table.by_source_and_variable(among)
    }


def check_units(
    options: Screening, names: Mapping[int, str], offsets: Sequence[Mapping[Any, np.ndarray]]
) -> None:
    """Refuse a source that lies so far from the background that its units must be wrong.

    The `offsets` are those of each region, and the `names` are those of the sources.
    """
    for source, variable in sorted({key for region in offsets for key in region}):
        parts = [region[source, variable] for region in offsets if (source, variable) in region]
        sigmas, values, means = np.concatenate(parts, axis=1)
        if (offset := abs(np.median(sigmas))) <= _SUSPECT_SIGMAS:
            continue
        suspicion = (
            f"source '{names[source]}' is {offset:.0f} standard deviations from the "
            f"background: its '{variable}' is typically {np.median(values):.5g} "
            f"where the background has {np.median(means):.5g}. Its units are probably "
            "wrong (°C read as K, or hPa as Pa), unless a cycled filter has lost track"
        )
        if len(sigmas) >= _FEWEST_TO_SUSPECT:
            remedy = "Give the source's `units`, or set `analysis.screening.allow_large_offset`."
            raise SettingError(f"observations.{source}", suspicion, remedy)
        if not options.outlier_sigmas:
            log.warning("On the evidence of %s, %s.", counted(len(sigmas), "row"), suspicion)
