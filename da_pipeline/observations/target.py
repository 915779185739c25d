"""What observations are compared with."""

from collections.abc import Mapping
from dataclasses import dataclass

from da_pipeline.arrays import Integers
from da_pipeline.geometry.calendars import Calendar
from da_pipeline.geometry.fields import Field
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.identifiers import NamedPoints
from da_pipeline.geometry.timeline import Timeline


@dataclass(frozen=True)
class Target:
    fields: Mapping[str, Field]  # that a table may name
    variables: Mapping[str, Field]  # that an operator may read
    space: Space
    timeline: Timeline
    only_time: int | None  # where there is one analysis, the time of observations that have none
    members: tuple[int, Integers]  # how many the files have, and which of them are analysed
    seed: int
    points: NamedPoints | None = None

    @property
    def calendar(self) -> Calendar:
        return self.timeline.calendar
