"""What cycling asks of a forecast model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.geometry.timeline import Timeline

Arrays = Mapping[str, np.ndarray]
_LARGEST = np.float64(1e60)


@dataclass(frozen=True)
class ModelState:
    """Some members at one time."""

    time: int
    labels: Sequence[str]
    fields: Arrays  # the analysed ones, as (member, level, *grid)
    rest: Sequence[Any]  # for each member, whatever else its model needs in order to go on
    numbers: Arrays = field(default_factory=dict)  # estimated parameters, as (member,)

    def with_fields(self, fields: Arrays) -> "ModelState":
        return replace(self, fields=fields)

    def as_ensemble(self, like: Ensemble) -> Ensemble:
        arrays = {name: one[:, None] for name, one in self.fields.items()}
        timeline = Timeline(np.array([self.time]), like.timeline.calendar)
        return like.with_arrays(arrays, timeline, self.labels)

    def numbers_of(self, member: int) -> dict[str, float]:
        return {name: float(values[member]) for name, values in self.numbers.items()}


class Carried(NamedTuple):
    """What the filter carries from one analysis to the next, and the model does not forecast."""

    fields: Sequence[str] = ()  # parameters among the model's fields
    numbers: Sequence[str] = ()  # parameters that the model takes as one number for each member
    hidden: Sequence[str] = ()  # fields that the model never sees, those numbers among them


class Model(Protocol):
    def advance(self, state: ModelState, times: Integers) -> tuple[Arrays, Sequence[Any]]:
        """The fields at these later times, as (member, time, level, *grid), and the last `rest`."""

    def save(self, state: ModelState, folder: Path) -> None:
        """Keep the state's `rest` in this folder."""

    def load(self, labels: Sequence[str], folder: Path) -> Sequence[Any]:
        """The `rest` that `save` kept."""


def is_sound(values: ArrayLike) -> np.ndarray:
    """A model that blows up may pass through numbers whose squares would overflow."""
    return np.abs(values) < _LARGEST


def find_blow_up(before: Arrays, after: Arrays) -> str | None:
    """What is wrong with one member's trajectory, if it is unsound where its start had a value."""
    for name, trajectory in after.items():
        if (~is_sound(trajectory) & np.isfinite(before[name])).any():
            return f"'{name}' has NaN, infinity or numbers beyond 1e60"
    return None


def masked_like(before: Arrays, after: Arrays) -> Arrays:
    """One member's trajectory, missing wherever its start was."""
    return {name: np.where(np.isnan(before[name]), np.nan, one) for name, one in after.items()}


def member_of(fields: Arrays, member: int) -> Arrays:
    return {name: values[member] for name, values in fields.items()}


def stacked(members: Sequence[Arrays]) -> Arrays:
    return {name: np.stack([one[name] for one in members]) for name in members[0]}
