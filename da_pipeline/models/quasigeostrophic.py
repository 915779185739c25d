"""A two-layer quasi-geostrophic atmosphere on the sphere.

With ψ₁ above ψ₂, their difference τ, and the deformation radius L:

    q₁,₂ = ∇²ψ₁,₂ + f ∓ τ/(2L²)
    ∂q₁,₂/∂t = −J(ψ₁,₂, q₁,₂) ± (τ − τₑ)/(2L²·t_relax) − (0, ∇²ψ₂/t_drag) − diffusion

τₑ is a westerly shear in each hemisphere, whose baroclinic instability makes the weather.
"""

from collections.abc import Callable
from typing import Annotated, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field

from da_pipeline.arrays import Floats
from da_pipeline.geometry.grids import EARTH_RADIUS_KM
from da_pipeline.models.dynamics import HOUR, Dynamics
from da_pipeline.models.spectral import Sphere, sphere
from da_pipeline.options import Positive

_DAY = 24 * HOUR
_ROTATION = 7.292e-5  # s⁻¹
_DEFORMATION_RADIUS_KM = 500.0
_DIFFUSION_DAYS = 1.0  # ∇⁸, at the smallest scale
_SPIN_UP_DAYS, _DAYS_BETWEEN_DRAWS = 60, 2


class QuasiGeostrophic(Dynamics):
    """The field `streamfunction`, in km² s⁻¹, at 250 and 750 hPa on a Gaussian grid. Steps are an
    hour long."""

    step_seconds: ClassVar[int] = HOUR

    truncation: Annotated[int, Field(ge=10, le=31)] = 21
    """The largest wavenumber. 21 gives 64 × 32 points, and 31 gives 96 × 48."""
    shear: Positive = 35.0
    """The peak difference in wind between the layers that heating drives towards, in m/s."""
    relaxation_days: Positive = 15.0
    """How slowly it does so."""
    drag_days: Positive = 4.0
    """How slowly friction stops the lower layer."""

    @property
    def _sphere(self) -> Sphere:
        return sphere(self.truncation)

    def template(self) -> xr.DataArray:
        coordinates = {
            "pressure": ("pressure", [250.0, 750.0], {"units": "hPa"}),
            "latitude": self._sphere.latitudes,
            "longitude": self._sphere.longitudes,
        }
        attributes = {"standard_name": "atmosphere_horizontal_streamfunction", "units": "km2 s-1"}
        zeros = np.zeros((2, len(self._sphere.latitudes), len(self._sphere.longitudes)))
        return xr.DataArray(zeros, coordinates, list(coordinates), "streamfunction", attributes)

    def climate(self, count: int, random: np.random.Generator) -> Floats:
        start = random.normal(0, 3, (1, *self.template().shape))
        start[0, 0] += 0.7 * self._equilibrium()[:, None]
        days = _SPIN_UP_DAYS + _DAYS_BETWEEN_DRAWS * np.arange(count)
        states = self.trajectory(start, (days * _DAY // self.step_seconds).tolist())[0]
        # No longitude is special, so turning a state makes it independent of its neighbours.
        turns = random.integers(states.shape[-1], size=count)
        return np.array([np.roll(*pair, axis=-1) for pair in zip(states, turns, strict=True)])

    def _equilibrium(self) -> Floats:
        """τₑ, whose wind is the shear times sin²(2·latitude)."""
        latitude = np.radians(self._sphere.latitudes)
        return -self.shear / 1000 * EARTH_RADIUS_KM * (latitude / 2 - np.sin(4 * latitude) / 8)

    def trajectory(self, states: Floats, steps: list[int]) -> Floats:
        members, _, rows, columns = states.shape
        grid = states.transpose(3, 2, 1, 0).reshape(columns, rows, 2 * members)
        start = self._sphere.to_coefficients(grid)
        start[0, 0] = 0  # a streamfunction's global mean means nothing
        kept = _runge_kutta(self._tendency(members), start, self.step_seconds, steps)
        grids = np.array([self._sphere.to_grid(one) for one in kept])
        return grids.reshape(len(steps), columns, rows, 2, members).transpose(4, 0, 3, 2, 1)

    def _tendency(self, members: int) -> Callable[[Floats], Floats]:
        """∂ψ/∂t, for coefficients whose last axis is the upper layers and then the lower ones."""
        globe, radius = self._sphere, EARTH_RADIUS_KM
        upper, lower = np.s_[..., :members], np.s_[..., members:]
        laplacian = -(globe.degrees * (globe.degrees + 1))[:, None, None] / radius**2
        coupling = 0.5 / _DEFORMATION_RADIUS_KM**2
        diffusion = (laplacian / laplacian[-1]) ** 4 / (_DIFFUSION_DAYS * _DAY)
        safe = np.where(laplacian < 0, laplacian, np.inf)
        to_mean, to_half_difference = 0.5 / safe, 0.5 / (safe - 2 * coupling)

        def zonal(profile: Floats) -> Floats:
            return globe.to_coefficients(np.tile(profile[:, None], (len(globe.longitudes), 1, 1)))

        coriolis, equilibrium = zonal(2 * _ROTATION * globe.sines), zonal(self._equilibrium())

        def tendency(streamfunction: Floats) -> Floats:
            thickness = streamfunction[upper] - streamfunction[lower]
            vorticity = laplacian * streamfunction + coriolis
            vorticity[upper] -= coupling * thickness
            vorticity[lower] += coupling * thickness
            change = globe.jacobian(streamfunction, vorticity) / -(radius**2)
            heating = coupling * (thickness - equilibrium) / (self.relaxation_days * _DAY)
            drag = laplacian * streamfunction[lower] / (self.drag_days * _DAY)
            above, below = change[upper] + heating, change[lower] - heating - drag
            mean, half = (above + below) * to_mean, (above - below) * to_half_difference
            return np.concatenate([mean + half, mean - half], axis=-1) - diffusion * streamfunction

        return tendency


def _runge_kutta(
    tendency: Callable[[np.ndarray], np.ndarray], state: np.ndarray, step: float, counts: list[int]
) -> list[np.ndarray]:
    """The state after each of these rising numbers of classical fourth-order steps."""
    kept = []
    for count in np.diff(counts, prepend=0):
        for _ in range(count):
            first = tendency(state)
            second = tendency(state + step / 2 * first)
            third = tendency(state + step / 2 * second)
            fourth = tendency(state + step * third)
            state = state + step / 6 * (first + 2 * (second + third) + fourth)
        kept.append(state)
    return kept
