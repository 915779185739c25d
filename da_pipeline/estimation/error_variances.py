"""Observation errors, estimated from OMA·OMB (Desroziers et al. 2005; Li et al. 2009)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from da_pipeline.analysis.feedback import Feedback
from da_pipeline.errors import SettingError
from da_pipeline.estimation.protocol import Estimated, Growth, Memory, smoothed
from da_pipeline.observations.table import Table
from da_pipeline.options import Options

_LARGEST_CHANGE = 100  # of a reading from the estimate: a few reports can give one below zero
_PREFIX = "error "


class ErrorEstimation(Options):
    """Learn, for each variable of this source, one factor on the stated error variances."""

    growth: Growth = 1.03
    """What the estimate's variance is multiplied by from one window to the next. With 1.03 it
    remembers about 30 windows."""


@dataclass(frozen=True)
class ErrorVariances:
    """Each source and variable has in the memory its factor, that factor's variance, and the mean
    variance that its last reports stated."""

    by_source: Mapping[int, ErrorEstimation]
    names: Sequence[str]

    def _key(self, source: int, variable: str) -> str:
        return f"{_PREFIX}{self.names[source]}/{variable}"

    def corrected(self, memory: Memory, table: Table) -> Table:
        std = table.error_std.copy()
        own = np.isin(table.source, list(self.by_source))
        for source, variable, rows in table.by_source_and_variable(own):
            std[rows] *= np.sqrt(memory.get(self._key(source, variable), [1.0])[0])
        return replace(table, error_std=std)

    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        fit, entries = feedback.fit, {}
        table = feedback.table.take(fit.rows)
        own = np.isin(table.source, list(self.by_source))
        for source, variable, rows in table.by_source_and_variable(own):
            if not fit.may_update[rows].all():
                cause = f"these reports may not update '{variable}', so OMA says nothing of them"
                raise SettingError(f"observations.{source}.estimate_error", cause, "See `updates`.")
            key = self._key(source, variable)
            factor, variance, _ = memory.get(key, np.ones(3))
            change = np.clip(
                (fit.squares - fit.gains)[rows].mean(), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE
            )
            stated = (table.error_std[rows] ** 2).mean() / factor
            growth = self.by_source[source].growth
            entries[key] = np.array(
                [*smoothed(factor, variance * growth, factor * change, 1), stated]
            )
        return entries

    def learnt(self, memory: Memory) -> Iterator[Estimated]:
        keys = [key for key in memory if key.startswith(_PREFIX)]
        factors, _, stated = np.reshape([memory[key] for key in keys], (-1, 3)).T
        labels = [key.removeprefix(_PREFIX) for key in keys]
        own = Estimated("error_variance_factor", "factor on the stated error variances", factors)
        yield own._replace(dim="error_series", labels=labels)
        yield Estimated(
            "error_std",
            "estimated standard deviation of the observation error, in each variable's units",
            np.sqrt(factors * stated),
            units=None,
            dim="error_series",
            labels=labels,
        )
