"""What one window leaves for the products, and for the next window."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from da_pipeline.analysis.blocks import statistic_name
from da_pipeline.cycling.forecasts import EnsembleState
from da_pipeline.estimation.protocol import Estimated
from da_pipeline.geometry.windows import Window


class Restart(NamedTuple):
    """All that passes from one window to the next. An offline run has only the estimates."""

    estimates: xr.Dataset
    members: EnsembleState | None = None
    truth: EnsembleState | None = None
    yardsticks: Mapping[str, Any] = {}  # the state of each, by its method


class FieldsAtTime(NamedTuple):
    window: Window
    variables: Mapping[Any, xr.Variable]  # the members and their statistics, which may be lazy

    def with_truth(self, truth: Mapping[str, xr.Variable]) -> "FieldsAtTime":
        own = {statistic_name(name, "truth"): variable[0] for name, variable in truth.items()}
        return self._replace(variables={**self.variables, **own})


class Outcome(NamedTuple):
    analysis: FieldsAtTime
    feedback: xr.Dataset
    estimated: Sequence[Estimated]
    smoothed: FieldsAtTime | None = None
    passes: int = 1
