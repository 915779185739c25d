"""What cycling asks of a forecast model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from da_pipeline.arrays import Integers
from da_pipeline.ensemble.pieces import Piece

Arrays = Mapping[str, np.ndarray]
_LARGEST = np.float64(1e60)


@dataclass(frozen=True)
class ModelState:
    """Some members at one time, in memory: one member of a large model, or all of a small one."""

    time: int
    labels: Sequence[str]
    fields: Arrays  # the analysed ones, as (member, level, *grid)
    rest: Sequence[Any]  # for each member, whatever else its model needs in order to go on
    numbers: Arrays = field(default_factory=dict)  # estimated parameters, as (member,)

    def with_fields(self, fields: Arrays) -> "ModelState":
        return replace(self, fields=fields)

    def member(self, number: int) -> "ModelState":
        own = slice(number, number + 1)
        fields, numbers = (
            {name: values[own] for name, values in group.items()}
            for group in (self.fields, self.numbers)
        )
        return ModelState(self.time, self.labels[own], fields, self.rest[own], numbers)

    def numbers_of(self, member: int) -> dict[str, float]:
        return {name: float(values[member]) for name, values in self.numbers.items()}


class Carried(NamedTuple):
    """What the filter carries from one analysis to the next, and the model does not forecast."""

    fields: Sequence[str] = ()  # parameters among the model's fields
    numbers: Sequence[str] = ()  # parameters that the model takes as one number for each member
    hidden: Sequence[str] = ()  # fields that the model never sees, those numbers among them


class Model(Protocol):
    """It runs in whichever process calls it, and never starts tasks of its own."""

    @property
    def draws_noise(self) -> bool:
        """Whether its forecast depends on a seed, which is that of the member and the start."""

    def advance(
        self, state: ModelState, times: Integers, folder: PathLike[str] | None
    ) -> tuple[Arrays, Sequence[Any]]:
        """Give the fields at these times, as (member, time, level, *grid), and the last `rest`.

        Any files of the `rest` go in the `folder`. With none, the forecast will not be continued.
        """

    def first_rest(self, piece: Piece, member: int, time: int) -> Any:
        """Give the `rest` of a member of the background, without reading it."""

    def restart_name(self, number: int, label: str) -> str | None:
        """Name a member's file in a checkpoint. The path of that file serves as a `rest`."""

    def save(self, rest: Any, fields: Mapping[str, xr.Variable], path: Path) -> None:
        """Write that file. The member's analysed `fields` are (level, *grid), and not yet read."""


def is_sound(values: ArrayLike) -> np.ndarray:
    """A model that blows up may pass through numbers whose squares would overflow."""
    return np.abs(values) < _LARGEST


def find_blow_up(before: Arrays, after: Arrays) -> str | None:
    """What is wrong with one member's trajectory, if it is unsound where its start had a value."""
    for name, trajectory in after.items():
        had_value = np.isfinite(before[name])
        if any((~is_sound(values) & had_value).any() for values in trajectory):
            return f"'{name}' has NaN, infinity or numbers beyond 1e60"
    return None


def masked_like(before: Arrays, after: Arrays) -> Arrays:
    """Make one member's trajectory missing wherever its start was."""
    gaps = {name: np.isnan(before[name]) for name in after}
    return {
        name: np.where(gaps[name], np.nan, values) if gaps[name].any() else values
        for name, values in after.items()
    }


def member_of(fields: Arrays, member: int) -> Arrays:
    return {name: values[member] for name, values in fields.items()}


def stacked(members: Sequence[Arrays]) -> Arrays:
    if len(members) == 1:  # a large member is not to be copied
        return {name: values[None] for name, values in members[0].items()}
    return {name: np.stack([one[name] for one in members]) for name in members[0]}
