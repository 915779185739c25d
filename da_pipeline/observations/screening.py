"""Checks that compare observations with each other, and with the background."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from da_pipeline.arrays import Booleans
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


def screen(observed: Observed, options: Screening, names: Mapping[int, str]) -> Observed:
    """Apply `options`. `names` are those of the sources whose units could be wrong."""
    table = observed.table
    mean, spread = mean_and_spread(observed.members)
    assimilated = table.status == Status.assimilated
    sigmas = (table.corrected - mean) / np.where(
        assimilated, np.hypot(table.error_std, spread), np.nan
    )
    if not options.allow_large_offset and (np.abs(sigmas) > _SUSPECT_SIGMAS).any():
        for source, variable, rows in table.by_source_and_variable(assimilated):
            offset = abs(np.median(sigmas[rows]))
            if offset <= _SUSPECT_SIGMAS or source not in names:
                continue
            suspicion = (
                f"source '{names[source]}' is {offset:.0f} standard deviations from the "
                f"background: its '{variable}' is typically {np.median(table.value[rows]):.5g} "
                f"where the background has {np.median(mean[rows]):.5g}. Its units are probably "
                "wrong (°C read as K, or hPa as Pa), unless a cycled filter has lost track"
            )
            if len(rows) >= _FEWEST_TO_SUSPECT:
                remedy = (
                    "Give the source's `units`, or set `analysis.screening.allow_large_offset`."
                )
                raise SettingError(f"observations.{source}", suspicion, remedy)
            if not options.outlier_sigmas:
                log.warning("On the evidence of %s, %s.", counted(len(rows), "row"), suspicion)
    if options.outlier_sigmas:
        table = table.reject(np.abs(sigmas) > options.outlier_sigmas, Status.outlier)
    return replace(observed, table=table)
