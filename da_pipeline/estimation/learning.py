"""The estimators that learn from the feedback alone, and all that has been learnt so far."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.feedback import Feedback
from da_pipeline.estimation.error_variances import ErrorVariances
from da_pipeline.estimation.inflation import AdaptiveInflation
from da_pipeline.estimation.observation_bias import ObservationBiases
from da_pipeline.estimation.protocol import Estimated, Estimator, Memory
from da_pipeline.observations.table import Observed

_FILE = "learnt.npz"


@dataclass(frozen=True)
class Learning:
    inflation: AdaptiveInflation | None = None
    errors: ErrorVariances | None = None
    biases: ObservationBiases | None = None
    remembers_more: bool = False  # for an estimator that needs the forecasts
    memory: Memory = field(default_factory=dict)

    @property
    def _estimators(self) -> list[Estimator]:
        return [one for one in (self.inflation, self.errors, self.biases) if one]

    def corrected(self, observed: Observed) -> Observed:
        """With the errors and biases learnt so far."""
        if self.errors:
            observed = replace(observed, table=self.errors.corrected(self.memory, observed.table))
        return self.biases.corrected(self.memory, observed) if self.biases else observed

    def tuned(self, analyser: Analyser) -> Analyser:
        return self.inflation.tuned(self.memory, analyser) if self.inflation else analyser

    def remembering(self, entries: Memory) -> "Learning":
        return replace(self, memory={**self.memory, **entries}) if entries else self

    def after(self, feedback: Feedback) -> "Learning":
        learning = self
        for estimator in self._estimators:
            learning = learning.remembering(estimator.learn(self.memory, feedback))
        return learning

    def learnt(self) -> Iterator[Estimated]:
        for estimator in self._estimators:
            yield from estimator.learnt(self.memory)

    def save(self, folder: Path) -> None:
        if self._estimators or self.remembers_more:
            np.savez(folder / _FILE, *self.memory.values(), names=np.array(list(self.memory), str))

    def loaded(self, folder: Path) -> "Learning":
        if not (self._estimators or self.remembers_more):
            return self
        with np.load(folder / _FILE) as file:
            return self.remembering(
                {str(name): file[f"arr_{n}"] for n, name in enumerate(file["names"])}
            )
