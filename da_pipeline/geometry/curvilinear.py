"""Grids whose coordinates are two-dimensional: projected, rotated and tripolar ones."""

from dataclasses import dataclass

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.geometry.cells import CellGrid


@dataclass(frozen=True, eq=False)
class CurvilinearGrid(CellGrid):
    x_axis: int = 1  # the axis along which a grid-relative u blows
    x_sign: int = 1  # −1 if x falls along it

    def kind(self) -> str:
        if self._wraps(1) and self._fold() is not None:
            return "tripolar grid"
        return "curvilinear grid" + (", periodic" if self._wraps(0) or self._wraps(1) else "")

    def _wraps(self, axis: int) -> bool:
        """Whether the last line of points lies one cell short of the first."""
        lines = np.moveaxis(self.positions, axis, 0)
        if len(lines) < 4:
            return False
        seam = np.linalg.norm(lines[0] - lines[-1], axis=-1)
        step = np.linalg.norm(lines[1] - lines[0], axis=-1)
        return bool(np.nanmedian(seam) > 0 and np.mean(seam <= 1.5 * step) > 0.9)

    def _fold(self) -> int | None:
        """The edge row that is folded in two, so that it faces its own mirror image."""
        for row, inner in ((-1, -2), (0, 1)):
            edge = self.positions[row]
            across = np.linalg.norm(edge - edge[::-1], axis=-1)
            step = np.linalg.norm(edge - self.positions[inner], axis=-1)
            length = np.nansum(np.linalg.norm(np.diff(edge, axis=0), axis=-1))
            if np.mean(across <= 2 * step) > 0.9 and length > 20 * np.nanmedian(step):
                return row
        return None

    def corners(self) -> Integers:
        index = np.arange(self.size).reshape(self.shape)
        if (row := self._fold()) is not None:
            mirror = index[row, ::-1]
            index = np.vstack([index, mirror] if row else [mirror, index])
        index = np.pad(index, [(0, int(self._wraps(axis))) for axis in (0, 1)], mode="wrap")
        corners = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], -1)
        return corners.reshape(-1, 4)

    def x_direction(self, places: Floats) -> Floats:
        """The grid's x axis at each place, as an angle anticlockwise from east."""
        stencil = self.stencil(places)
        along = np.gradient(self.positions, axis=self.x_axis)
        tangent = self.x_sign * np.einsum(
            "oc,ocx->ox", stencil.weights, along.reshape(-1, 3)[stencil.points]
        )
        latitude, longitude = np.radians(places.T)
        outward = tangent[:, 0] * np.cos(longitude) + tangent[:, 1] * np.sin(longitude)
        east = tangent[:, 1] * np.cos(longitude) - tangent[:, 0] * np.sin(longitude)
        return np.arctan2(tangent[:, 2] * np.cos(latitude) - outward * np.sin(latitude), east)
