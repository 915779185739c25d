"""The chart of the worst stations."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from da_pipeline.observations.table import Status
from da_pipeline.reporting import style
from da_pipeline.reporting.run import Run
from da_pipeline.reporting.stations import worst_stations
from da_pipeline.reporting.style import Panel


def station_panels(run: Run) -> Iterator[Panel]:
    if not len(worst := worst_stations(run)):
        return
    labels = worst.station
    if worst.source.nunique() > 1:
        labels = labels + ", " + worst.source
    if worst.variable.nunique() > 1 and (worst.variable != worst.source).any():
        labels = labels + ", " + worst.variable
    if "impact" in worst:
        values, label = worst.impact, "mean change in the forecast's squared error"
        colours, caption = np.where(values > 0, style.RED, style.BLUE).tolist(), "Red does harm."
    else:
        values, label, colours = worst.misfit, "RMS misfit, over the expected one", style.ORANGE
        is_left_out = run.feedback.left_out[run.feedback.status == Status.assimilated].notna().any()
        other = "an analysis that lacks its report" if is_left_out else "the background"
        caption = f"How far each is from {other}."
    draw = partial(style.bars, "The worst stations", label, values.set_axis(labels), colours)
    yield Panel("Observations", "worst_stations", caption, draw)
