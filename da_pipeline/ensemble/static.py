"""A static ensemble, whose members are times of one long run."""

from dataclasses import replace

import numpy as np

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.mosaic import Mosaic
from da_pipeline.ensemble.options import Static
from da_pipeline.errors import SettingError, counted

_KEY = "background.static"


def draw_static(
    run: Mosaic, members: Integers, options: Static, random: np.random.Generator
) -> Mosaic:
    """`members` are those chosen of the `run`, which must be just one."""
    timeline, calendar = run.timeline, run.timeline.calendar
    if len(members) > 1:
        cause = f"members are drawn from one run, and these files hold {len(members)}"
        raise SettingError(_KEY, cause, "Choose one in `background.members`.")
    wanted = np.ones(len(timeline), bool)
    if options.start:
        wanted &= timeline.times >= calendar.time_of(options.start, f"{_KEY}.start")
    if options.end:
        wanted &= timeline.times <= calendar.time_of(options.end, f"{_KEY}.end")
    times = np.flatnonzero(wanted)
    if len(times) < (options.members or 2):
        cause = f"that leaves only {counted(len(times), 'time')} to draw from"
        raise SettingError(_KEY, cause, f"The run has {timeline.describe()}.")
    times = np.sort(random.choice(times, options.members or len(times), replace=False))
    labels = [calendar.text(time) for time in timeline.times[times]]
    always = replace(timeline.take(times[:1]), serves_any_time=True)
    return Mosaic(run.pieces, labels, always, run.slots[members[0], times][:, None])
