"""Grids that are a list of points, and a single column."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, cKDTree

from da_pipeline.arrays import Floats, Integers
from da_pipeline.geometry.cells import CellGrid
from da_pipeline.geometry.grids import Grid
from da_pipeline.geometry.stencils import Stencil

# A triangle with a side this many times the spacing at its ends spans a gap, such as land.
_GAP = 2.5
_COLUMN_RADIUS_KM = 50.0


@dataclass(frozen=True, eq=False)
class UnstructuredGrid(CellGrid):
    faces: Integers | None = None  # (face, corner), from 0, padded with −1

    def kind(self) -> str:
        return "unstructured grid" + ("" if self.faces is None else " with its own faces")

    def corners(self) -> Integers:
        return self._triangles

    @cached_property
    def _triangles(self) -> Integers:
        if self.faces is not None:
            fans = np.vstack(
                [self.faces[:, [0, k, k + 1]] for k in range(1, self.faces.shape[1] - 1)]
            )
            return fans[(fans >= 0).all(axis=1)]
        known = np.flatnonzero(np.isfinite(self.positions).all(axis=1))
        points = self.positions[known]
        if self.space.is_geographic:
            # On a sphere, the Delaunay triangles are the faces of the convex hull.
            hull = ConvexHull(np.vstack([points, np.zeros(3)]))
            triangles = hull.simplices[(hull.simplices < len(points)).all(axis=1)]
        else:
            triangles = Delaunay(points[:, :2]).simplices
        # The third neighbour is a fair measure of spacing where points come in close pairs.
        spacing = cKDTree(points).query(points, k=[min(4, len(points))])[0][:, 0]
        following = np.roll(triangles, 1, axis=1)
        sides = np.linalg.norm(points[triangles] - points[following], axis=-1)
        is_cell = (sides <= _GAP * np.maximum(spacing[triangles], spacing[following])).all(axis=1)
        return known[triangles[is_cell]]

    @cached_property
    def _triangle_areas(self) -> Floats:
        a, b, c = self.positions[self._triangles].swapaxes(0, 1)
        return np.nan_to_num(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)

    @cached_property
    def areas(self) -> Floats:
        shares = np.repeat(self._triangle_areas / 3, 3)
        return np.bincount(self._triangles.ravel(), shares, self.size).astype(float)

    @property
    def spacing(self) -> float:
        return float(np.sqrt(np.median(self.areas[self.areas > 0])))

    def random_places(self, count: int, random: np.random.Generator) -> Floats:
        shares = self._triangle_areas / self._triangle_areas.sum()
        corners = self.positions[self._triangles[random.choice(len(shares), count, p=shares)]]
        return self.space.places(
            np.einsum("oc,ocx->ox", random.dirichlet(np.ones(3), count), corners)
        )


class Column(Grid):
    """One point. It has a latitude and longitude, or no horizontal position at all."""

    @cached_property
    def places(self) -> Floats:
        place = np.array([one.item() for one in self.coordinates])
        return place.reshape(*(1 for _ in self.dims), len(place))

    def kind(self) -> str:
        return "single column"

    def describe(self) -> str:
        return self.kind()

    def stencil(self, places: Floats) -> Stencil:
        distances = np.linalg.norm(self.space.positions(places) - self.positions.ravel(), axis=1)
        return Stencil.at(np.zeros(len(places), np.int64), distances <= _COLUMN_RADIUS_KM)

    def random_places(self, count: int, random: np.random.Generator) -> Floats:
        return np.tile(self.places.ravel(), (count, 1))
