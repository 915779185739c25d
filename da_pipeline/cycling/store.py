"""Where states rest between the members' tasks and the tiles' tasks.

That is Zarr in the output folder, with one chunk for each member, time and tile. A task can then
write a whole member, or one tile of every member, and never share a chunk with another task. For a
small model it is plain memory. Both are filled by assigning to slices, so the code is the same.
"""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from da_pipeline.ensemble.stores import (
    each_tile_of,
    is_in_memory,
    tiled_values,
    tiles_for,
    unread_variable,
)
from da_pipeline.files.scratch import ScratchFolder, writing
from da_pipeline.lazy import call_each, compute

Variables = Mapping[Any, xr.Variable]
_STORED = "stored_array"  # in a variable's encoding


class Layout(NamedTuple):
    """The form of a variable that is yet to be filled."""

    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def like(cls, variable: xr.Variable, **sizes: int) -> "Layout":
        shape = tuple(sizes.get(str(dim), size) for dim, size in variable.sizes.items())
        return cls(variable.dims, shape, variable.dtype)


@dataclass(frozen=True)
class _ZarrArray:
    array: Any
    group: PathLike[str]  # a scratch folder lasts for as long as this refers to it

    @property
    def path(self) -> Path:
        return Path(self.group, self.array.basename)

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        with writing(self.path):
            self.array[key] = values

    def variable(self) -> xr.Variable:
        array = self.array
        variable = unread_variable(
            array.metadata.dimension_names, array.shape, array.dtype, array.__getitem__
        )
        variable.encoding[_STORED] = self
        return variable


@dataclass(frozen=True)
class Store:
    scratch: Path
    chunks: Mapping[str, int]
    in_memory: bool

    def empty(self, layouts: Mapping[Any, Layout]) -> dict[Any, Any]:
        """Make arrays for tasks to fill. `filled` then makes variables of them."""
        if self.in_memory:
            return {name: np.empty(own.shape, own.dtype) for name, own in layouts.items()}
        return _create(ScratchFolder(self.scratch), layouts, self.chunks)

    @staticmethod
    def filled(arrays: Mapping[Any, Any], layouts: Mapping[Any, Layout]) -> dict[Any, xr.Variable]:
        return {
            name: array.variable()
            if isinstance(array, _ZarrArray)
            else xr.Variable(layouts[name].dims, array, fastpath=True)
            for name, array in arrays.items()
        }

    def run(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> Sequence[Any]:
        """Make calls that fill arrays. A store is in memory only if the workers are our own threads."""
        return compute(*call_each(function, calls, as_tasks=len(calls) > 1 or not self.in_memory))

    def keep(self, variables: Variables) -> dict[Any, xr.Variable]:
        """Compute these variables tile by tile, in one graph, and keep them."""
        if variables and not self.in_memory:
            layouts = {name: Layout.like(variable) for name, variable in variables.items()}
            arrays = self.empty(layouts)
            _fill(arrays, variables, self.chunks)
            return self.filled(arrays, layouts)
        lazy = {name: own for name, own in variables.items() if not is_in_memory(own)}
        if not lazy:
            return dict(variables)
        arrays = {name: np.empty(own.shape, own.dtype) for name, own in lazy.items()}
        for tile, values in compute(*each_tile_of(lazy, self.chunks, _with_place)):
            _write_tile(arrays, tile, values)
        return {**variables, **{name: xr.Variable(lazy[name].dims, arrays[name]) for name in lazy}}

    def save(self, variables: Variables, path: Path) -> None:
        """Make a lasting Zarr store of these variables. Whole arrays of ours are linked, not copied."""
        layouts = {name: Layout.like(variable) for name, variable in variables.items()}
        arrays, unsaved = _create(path, layouts, {} if self.in_memory else self.chunks), {}
        for name, variable in variables.items():
            stored = variable.encoding.get(_STORED)
            if stored and (stored.array.shape, stored.array.chunks) == (
                variable.shape,
                arrays[name].array.chunks,
            ):
                shutil.copytree(
                    stored.path,
                    arrays[name].path,
                    ignore=_metadata,
                    copy_function=_link,
                    dirs_exist_ok=True,
                )
            else:
                unsaved[name] = variable
        _fill(arrays, unsaved, self.chunks)


def open_saved(path: Path) -> dict[str, xr.Variable]:
    """Open what `Store.save` made. Zarr would read a lost chunk as missing values, so none may be."""
    import zarr

    group, variables = zarr.open_group(path, mode="r"), {}
    keys: Any = group.attrs["variables"]
    for name, key in keys.items():
        stored = _ZarrArray(group[key], path)
        size = np.prod(stored.array.chunks) * stored.array.dtype.itemsize
        whole = sum(chunk.stat().st_size == size for chunk in stored.path.glob("c.*[0-9]"))
        if whole != stored.array.nchunks:
            raise ValueError(f"'{name}' has {whole:,} whole chunks of its {stored.array.nchunks:,}")
        variables[name] = stored.variable()
    return variables


def _create(
    folder: PathLike[str], layouts: Mapping[Any, Layout], chunks: Mapping[str, int]
) -> dict[Any, _ZarrArray]:
    import zarr  # slow to import, and many runs never need it

    # Some file systems take `T` and `t` for the same folder.
    folded = [name.casefold() for name in layouts]
    keys = {
        name: name if folded.count(name.casefold()) == 1 else f"{name}.{number}"
        for number, name in enumerate(layouts)
    }
    arrays = {}
    with writing(Path(folder)):
        group = zarr.create_group(Path(folder), attributes={"variables": keys})
        for name, (dims, shape, dtype) in layouts.items():
            # With no `chunks` the state is small, and all its members share one chunk.
            own = {"realization": 1, "time": 1, **chunks} if chunks else {}
            array = group.create_array(
                keys[name],
                shape=shape,
                chunks=tuple(
                    min(own.get(dim, size), size) for dim, size in zip(dims, shape, strict=True)
                ),
                dtype=dtype,
                fill_value=np.nan,
                compressors=None,
                dimension_names=dims,
                chunk_key_encoding={"name": "default", "separator": "."},
                config={"write_empty_chunks": True},
            )
            arrays[name] = _ZarrArray(array, folder)
    return arrays


def _fill(arrays: Mapping[Any, Any], variables: Variables, chunks: Mapping[str, int]) -> None:
    for name, variable in variables.items():
        if is_in_memory(variable):
            arrays[name][...] = variable.data
    lazy = {name: variable for name, variable in variables.items() if not is_in_memory(variable)}
    compute(*each_tile_of(lazy, chunks, partial(_write_tile, arrays)))


def _write_tile(
    arrays: Mapping[Any, Any], tile: tuple[slice, ...], values: Mapping[Any, Any]
) -> None:
    for name, block in values.items():
        arrays[name][..., *tile] = block


def _with_place(tile: tuple[slice, ...], values: Mapping[Any, Any]) -> tuple[Any, Any]:
    return tile, values


def _metadata(folder: str, names: list[str]) -> list[str]:
    """Pass over all but the chunks, and so over any half of one that a killed worker left."""
    return [name for name in names if not (name.startswith("c.") and name[-1].isdigit())]


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # some file systems have no hard links
        shutil.copyfile(source, target)


def tiled_by(chunks: Mapping[str, int], *variables: xr.Variable) -> list[Any]:
    """Give the values of variables on one grid, as arrays in the store's tiles."""
    return [tiled_values(variable, tiles_for(variable, chunks)) for variable in variables]
