"""Proactive quality control (Hotta et al. 2017): analyse again without the harmful observations."""

from collections.abc import Callable
from typing import Any

from da_pipeline.diagnostics.impact import Impact, ProactiveQC
from da_pipeline.observations.table import Status
from da_pipeline.window.result import WindowResult
from da_pipeline.window.steps import analyse_window

WindowFunction = Callable[..., WindowResult]


def without_harmful(impact: Impact, options: ProactiveQC | None) -> WindowFunction | None:
    """Wrap `analyse_window` so that it leaves out the most harmful rows, if there are any."""
    harmful = impact.harmful(options)

    def analyse(*arguments: Any) -> WindowResult:
        return analyse_window(*arguments).again(leaving_out=harmful, status=Status.harmful)

    return analyse if harmful.any() else None
