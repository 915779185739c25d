"""The truth of a twin experiment, where the background's files hold it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.mosaic import fit_together
from da_pipeline.ensemble.opening import find_member
from da_pipeline.ensemble.stores import MosaicStore
from da_pipeline.errors import SettingError
from da_pipeline.geometry.windows import Window, background_index, check_in_background


def split_truth(ensemble: Ensemble, label: str) -> tuple[Ensemble, Ensemble]:
    """The background without the truth's member, and the truth as an ensemble of one."""
    key = "twin.truth_member"
    truth = find_member(label, list(ensemble.labels), key)
    others = ensemble.members[ensemble.members != truth]
    if len(others) < 2:
        raise SettingError(key, "it leaves fewer than two members", "Use a larger ensemble.")
    return ensemble.with_members(others), ensemble.with_members(np.array([truth]))


def long_run(
    static: Ensemble, members: Sequence[str] | None, windows: Sequence[Window]
) -> Ensemble:
    """The run that a static ensemble was drawn from, as an ensemble of one."""
    assert isinstance(static.store, MosaicStore)  # a recipe's long run is always in files
    run, times = fit_together(static.mosaic.pieces), np.array([window.time for window in windows])
    check_in_background(times, run.timeline)
    analysed = run.timeline.times[background_index(run.timeline, times)]
    for label in sorted(set(map(run.timeline.calendar.text, analysed)) & set(static.labels)):
        cause = f"the truth at {label} is itself a member"
        raise SettingError(
            "background.static", cause, "Draw from other times, with `start` and `end`."
        )
    member = find_member(members[0], run.labels, "background.members") if members else 0
    store = replace(static.store, mosaic=run)
    return replace(
        static, timeline=run.timeline, labels=run.labels, members=np.array([member]), store=store
    )
