"""The faces of a UGRID mesh."""

import numpy as np
import xarray as xr

from da_pipeline.arrays import Integers
from da_pipeline.errors import InputError
from da_pipeline.geometry.grids import Space
from da_pipeline.geometry.hints import GEOGRAPHIC, CoordinateNames, Finder


def _meshes(dataset: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, one in dataset.variables.items()
        if one.attrs.get("cf_role") == "mesh_topology"
    ]


def faces_over(finder: Finder, node_dim: str) -> tuple[Integers, str] | None:
    """The nodes of each face, from 0 and padded with −1, and the faces' dimension."""
    for mesh in _meshes(finder.dataset):
        name = finder.attribute(mesh, "face_node_connectivity")
        nodes = finder.attribute(mesh, "node_coordinates").split()
        if name in finder.known and any(
            one in finder.known and finder.dims(one) == (node_dim,) for one in nodes
        ):
            variable = finder.variable(name)
            stated = finder.attribute(mesh, "face_dimension")
            face_dim = stated if stated in variable.dims else str(variable.dims[0])
            faces = variable.transpose(face_dim, ...).values.astype(float) - float(
                variable.attrs.get("start_index", 0)
            )
            if (
                faces.ndim != 2
                or faces.shape[1] < 3
                or np.nanmax(faces) >= finder.dataset.sizes[node_dim]
            ):
                cause = "these are not the mesh's faces: they name nodes that it lacks"
                raise InputError(
                    f"{finder.origin}, variable '{name}'", cause, "Check its `start_index`."
                )
            return np.where(faces >= 0, faces, -1).astype(np.int64), face_dim
    return None


def with_face_centres(dataset: xr.Dataset, origin: str) -> xr.Dataset:
    """Give positions to the faces of a mesh that places only its nodes."""
    if not _meshes(dataset):
        return dataset
    finder = Finder(dataset, CoordinateNames(), origin)
    latitudes, longitudes = (
        {finder.dims(name): name for name in finder.candidates(role)}
        for role in ("latitude", "longitude")
    )
    for dims in latitudes.keys() & longitudes.keys():
        found = faces_over(finder, dims[0]) if len(dims) == 1 else None
        if found and (found[1],) not in latitudes:
            faces, dim = found
            nodes = Space().positions(
                np.column_stack([finder.degrees(one[dims]) for one in (latitudes, longitudes)])
            )
            centres = Space().places((nodes[faces] * (faces >= 0)[..., None]).sum(axis=1))
            for role, values, attributes in zip(("lat", "lon"), centres.T, GEOGRAPHIC, strict=True):
                dataset = dataset.assign_coords({f"{role}_{dim}": (dim, values, attributes)})
    return dataset
