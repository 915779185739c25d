"""Time whole analyses, from a Python call to an ensemble larger than its workers' memory.

    python benchmarks/whole_runs.py [call] [start] [diagnostics] [cluster] [repeats]

`start` also takes `--released PROGRAM`, the `da-pipeline` command of an earlier release.
`cluster` writes up to 17 GB in the temporary folder.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import distributed
import numpy as np
import psutil
import xarray as xr
from kernel import gaspari_cohn, numpy_solve
from scipy.spatial import cKDTree
from synthetic import MEMBERS, grid, observations, write_members, write_recipe
from threadpoolctl import threadpool_limits

import da_pipeline as dap

COMMAND = [sys.executable, "-m", "da_pipeline"]
RADIUS_KM, CUTOFF_KM = 6371, 1000


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude).ravel(), np.radians(longitude).ravel()
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def numpy_loop(background: xr.Dataset, table: xr.Dataset) -> np.ndarray:
    wrapped = xr.concat([background.t, background.t[..., :1].assign_coords(lon=[360])], "lon")
    observed = wrapped.interp(lat=table.latitude, lon=table.longitude).values.T
    departures = table.value.values - observed.mean(axis=1)
    observed = observed - observed.mean(axis=1, keepdims=True)
    stations = unit_vectors(table.latitude.values, table.longitude.values)
    points = unit_vectors(*np.meshgrid(background.lat, background.lon, indexing="ij"))
    columns = background.to_dataarray().values.reshape(-1, MEMBERS, len(points))
    columns = np.ascontiguousarray(columns.transpose(2, 0, 1))
    reach = 2 * np.sin(CUTOFF_KM / RADIUS_KM / 2)
    for point, near in enumerate(cKDTree(stations).query_ball_point(points, reach)):
        chords = np.linalg.norm(stations[near] - points[point], axis=1)
        taper = gaspari_cohn(2 * RADIUS_KM * np.arcsin(chords / 2) / CUTOFF_KM)
        columns[point] = numpy_solve(columns[point], observed[near], departures[near], taper)
    return columns[:, 0].T


def call(_: Path) -> None:
    """29 fields on a 2° grid, with about 200 observations in reach."""
    axes, random = grid(2), np.random.default_rng(1)
    shape = MEMBERS, len(axes["lat"]), len(axes["lon"])
    names = ["t", *(f"field{number}" for number in range(28))]
    fields = {name: (("member", *axes), random.normal(size=shape)) for name in names}
    background, table = xr.Dataset(fields, axes), observations(32_500).drop(columns="pressure_hpa")
    rounds = []
    with threadpool_limits(1):
        for _round in range(10):
            start = time.process_time()
            result = dap.assimilate(background, table, localization={"cutoff_km": CUTOFF_KM})
            middle = time.process_time()
            theirs = numpy_loop(background, table.to_xarray())
            rounds.append((middle - start, time.process_time() - middle))
    np.testing.assert_allclose(result.analysis.t.values.reshape(theirs.shape), theirs, atol=1e-9)
    own, loop = map(statistics.median, zip(*rounds[1:], strict=True))
    print(f"assimilate: {own:.2f} CPU s, the NumPy loop {loop:.2f}: {loop / own:.1f}×")


def measured(*arguments: object) -> tuple[float, float]:
    """The command's seconds, and the peak GB of all its processes together."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{arguments} failed.")
    return time.perf_counter() - start, peak / 1e9


def report(title: str, recipe: Path, **compute: object) -> float:
    settings = [f"--set=compute.{key}={value}" for key, value in compute.items()]
    seconds, peak = measured("run", recipe, *settings)
    shutil.rmtree(recipe.parent / "out")
    print(f"{title}, {compute}: {seconds:.1f} s, {peak:.2f} GB", flush=True)
    return seconds


def start(folder: Path, released: Path | None = None) -> None:
    """Time the first run of `quickstart`, cut to two cycles, and then a small recipe."""
    programs = {"this version": COMMAND} | ({"the release": [released]} if released else {})
    small = write_recipe(write_members(folder / "small", 4, "t"), 500)
    short = ["quickstart", "--set=analysis.times.end=2000-01-01T12:00", "--set=twin.spin_up=0"]

    def seconds(name: str, *arguments: object) -> float:
        command = [*programs[name], "run", *arguments, "--overwrite", "--output", folder / "out"]
        environment, began = os.environ | {"NUMBA_CACHE_DIR": str(folder / name)}, time.time()
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return time.time() - began

    for name in programs:
        first, second = seconds(name, *short), seconds(name, *short)
        print(f"{name}: quickstart spends {first - second:.1f} s compiling")
    rounds = [[seconds(name, small) for name in programs] for _ in range(8)][1:]
    for name, own in zip(programs, zip(*rounds, strict=True), strict=True):
        print(f"{name}: a small recipe takes {statistics.median(own):.1f} s")
    print(f"--help: {measured('--help')[0]:.2f} s")


def diagnostics(folder: Path) -> None:
    recipe = write_recipe(write_members(folder / "fine", 1), 300_000)
    without = "--set=output.report=false", "--set=output.influence=false"
    rounds = []
    for _ in range(4):
        rounds.append([])
        for flags in (without, ()):
            rounds[-1].append(measured("run", recipe, "--set=compute.memory=2GB", *flags)[0])
            shutil.rmtree(recipe.parent / "out")
    bare, whole = map(statistics.median, zip(*rounds, strict=True))
    print(f"With report and influence {whole:.1f} s, without {bare:.1f}: {whole / bare - 1:+.0%}")


def cluster(folder: Path) -> None:
    recipe = write_recipe(write_members(folder / "large", 0.5, "tuvqwxy"), 3000)
    size = sum(one.stat().st_size for one in recipe.parent.glob("*.nc")) / 1e9
    report(f"{size:.1f} GB of members", recipe, scheduler="local", workers=2, memory="3GB")


def repeats(folder: Path) -> None:
    recipe = write_recipe(write_members(folder / "repeats", 30, "t"), 200)
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as running:
        for scheduler in ("threads", running.scheduler_address, "processes", "local"):
            settings, seconds = {"compute.scheduler": scheduler, "compute.chunks.lon": 4}, []
            settings["analysis.localization.cutoff_km"] = 5000
            for _ in range(50):
                began = time.perf_counter()
                dap.run(recipe, overrides=settings, overwrite=True)
                seconds.append(time.perf_counter() - began)
            print(f"{scheduler}: 50 runs, the longest {max(seconds):.1f} s", flush=True)


if __name__ == "__main__":
    parts = {one.__name__: one for one in (call, start, diagnostics, cluster, repeats)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", nargs="*", default=list(parts))
    parser.add_argument("--released", type=Path)
    arguments = parser.parse_args()
    parts["start"] = partial(start, released=arguments.released)
    for name in arguments.which:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
