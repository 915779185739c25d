"""What one window gives, however it was reached."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from da_pipeline.analysis.feedback import Feedback
from da_pipeline.analysis.mapping import Tile
from da_pipeline.estimation.protocol import Estimated
from da_pipeline.geometry.windows import Window


@dataclass(frozen=True)
class Estimate:
    """The fields at one time."""

    window: Window
    tiles: Iterable[Tile]  # may be computed as they are taken, and so can be taken once
    truth: Mapping[str, np.ndarray] = field(default_factory=dict)  # (1, level, *grid)


@dataclass(frozen=True)
class Outcome:
    feedback: Feedback
    analysis: Estimate
    learnt: Sequence[Estimated]
    smoothed: Estimate | None = None
    passes: int = 1


class Stepper(Protocol):
    """Takes a run through its windows in turn."""

    def step(self, window: Window) -> Outcome: ...

    def save(self, folder: Path) -> None:
        """Keep what the next step needs, in a new folder."""

    def load(self, folder: Path, time: int) -> None:
        """Go on from what was saved after the analysis at `time`."""
