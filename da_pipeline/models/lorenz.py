"""The models of Lorenz (1963) and Lorenz (1996)."""

from typing import Annotated, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels.compiled import compiled, inner
from da_pipeline.models.dynamics import HOUR, Dynamics
from da_pipeline.options import Number, Positive


def _line(size: int, long_name: str) -> xr.DataArray:
    coordinates = {"site": ("site", np.arange(size, dtype=np.int32), {"units": "1"})}
    return xr.DataArray(
        np.zeros(size), coordinates, name="state", attrs={"long_name": long_name, "units": "1"}
    )


class Lorenz63(Dynamics):
    """The field `state` holds x, y and z at `site` 0, 1 and 2. A step of 0.01 counts as an hour."""

    step_seconds: ClassVar[int] = HOUR

    sigma: Positive = 10.0
    """The Prandtl number."""
    r: Positive = 28.0
    """The Rayleigh number, over its critical value."""
    b: Positive = 8 / 3
    """The geometric factor."""

    def template(self) -> xr.DataArray:
        return _line(3, "x, y and z of Lorenz-63")

    def climate(self, count: int, random: np.random.Generator) -> Floats:
        return self.trajectory(random.normal([0, 0, 25], 5, (count, 3)), [2000])[:, 0]

    def trajectory(self, states: Floats, steps: list[int]) -> Floats:
        return _integrate(
            63, np.array([self.sigma, self.r, self.b]), 0.01, states.copy(), np.array(steps)
        )


class Lorenz96(Dynamics):
    """The field `state` lies on a ring along `site`. A step of 0.05 counts as six hours."""

    step_seconds: ClassVar[int] = 6 * HOUR
    periodic: ClassVar[tuple[str, ...]] = ("site",)

    size: Annotated[int, Field(ge=4)] = 40
    """How many sites the ring has."""
    forcing: Number = 8.0
    """F."""

    def template(self) -> xr.DataArray:
        return _line(self.size, "state of Lorenz-96")

    def climate(self, count: int, random: np.random.Generator) -> Floats:
        return self.trajectory(random.normal(2, 2, (count, self.size)), [400])[:, 0]

    def trajectory(self, states: Floats, steps: list[int]) -> Floats:
        return _integrate(96, np.array([self.forcing]), 0.05, states.copy(), np.array(steps))


@inner
def _tendency(model: int, parameters: Floats, x: Floats, out: Floats) -> None:
    if model == 63:
        sigma, r, b = parameters[0], parameters[1], parameters[2]
        out[0], out[1], out[2] = (
            sigma * (x[1] - x[0]),
            x[0] * (r - x[2]) - x[1],
            x[0] * x[1] - b * x[2],
        )
    else:
        for i in range(len(x)):
            out[i] = (x[i + 1 - len(x)] - x[i - 2]) * x[i - 1] - x[i] + parameters[0]


@compiled
def _integrate(
    model: int, parameters: Floats, step: float, states: Floats, counts: Integers
) -> Floats:
    """Classical Runge–Kutta, compiled: on so few numbers NumPy's overhead would be all the cost."""
    members, size = states.shape
    kept = np.empty((members, len(counts), size))
    stage, slope, total = np.empty(size), np.empty(size), np.empty(size)
    for member in range(members):
        x, done = states[member], 0
        for time in range(len(counts)):
            for _ in range(counts[time] - done):
                for i in range(size):
                    stage[i], total[i] = x[i], 0.0
                for weight, ahead in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                    _tendency(model, parameters, stage, slope)
                    for i in range(size):
                        total[i] += weight * slope[i]
                        stage[i] = x[i] + ahead * step * slope[i]
                for i in range(size):
                    x[i] += step / 6 * total[i]
            done = counts[time]
            for i in range(size):
                kept[member, time, i] = x[i]
    return kept
