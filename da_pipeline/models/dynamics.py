"""What a built-in model provides."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import xarray as xr

from da_pipeline.arrays import Floats
from da_pipeline.options import Options

HOUR = 3600


class Dynamics(Options):
    """A model of one field, whose settings are its `parameters`. States are (member, ...)."""

    step_seconds: ClassVar[int]
    periodic: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def template(self) -> xr.DataArray:
        """Zeros, with the field's name, coordinates and attributes."""

    @abstractmethod
    def climate(self, count: int, random: np.random.Generator) -> Floats:
        """Independent states on the model's attractor."""

    @abstractmethod
    def trajectory(self, states: Floats, steps: list[int]) -> Floats:
        """(member, time, ...), after each of these rising numbers of steps."""
