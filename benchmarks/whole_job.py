"""Time one whole analysis, from files to files, beside an earlier release and EnKF-C.

    python benchmarks/whole_job.py [--released PROGRAM] [--enkf-c FOLDER] [--rounds 5] [CASE ...]

PROGRAM is the `da-pipeline` command of an installed copy of the release. FOLDER holds EnKF-C's
programs, which are run with `mpirun`. All read the same files, in interleaved rounds.

The job has 48 members, a 1° grid of 360 × 160, 30 levels, two float32 fields (0.66 GB), 200,000
surface observations and a cutoff of 500 km. It draws no report. Each CASE changes some settings.
"""

import argparse
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import xarray as xr
import yaml
from scipy.ndimage import gaussian_filter

MEMBERS, OBSERVATIONS, CUTOFF_KM, FIELDS = 48, 200_000, 500, ("temp", "salt")
AXES = {
    "depth": ("depth", np.arange(5.0, 300, 10), {"units": "m", "positive": "down"}),
    "lat": ("lat", np.arange(-79.5, 80), {"units": "degrees_north"}),
    "lon": ("lon", np.arange(0.5, 360), {"units": "degrees_east"}),
}
OURS = (sys.executable, "-m", "da_pipeline")
VERTICAL = {"analysis.localization.vertical_cutoff_m": 100}
SETTINGS = {
    "every point": {},
    "every third": {"analysis.weights_every": 3},
    "0.8 GB": {"compute.memory": "0.8GB"},
    "one thread": {"compute.workers": 1},
    "two at once": {"compute.workers": 1},  # what the machine itself loses with both cores busy
    "cluster of one": {"compute.scheduler": "local", "compute.workers": 1},
    "cluster of two": {"compute.scheduler": "local"},
    "cluster, ten times the rows": {
        "compute.scheduler": "local",
        "observations.0.files": "dense.nc",
        "analysis.localization.cutoff_km": 160,
    },
    "by level": VERTICAL,
    "by level, every third": VERTICAL | {"analysis.weights_every": 3},
}


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of all the processes together
    driver_seconds: float  # of CPU time, in the first process
    working_seconds: float = np.nan  # without the start-up, where the run tells


def smooth_noise(random: np.random.Generator) -> np.ndarray:
    """Draw a field of unit variance that is correlated over about three cells."""
    shape = [len(axis[1]) for axis in AXES.values()]
    field = gaussian_filter(random.standard_normal(shape, np.float32), 2, mode="wrap")
    return field / field.std()


def observations_of(truth: xr.DataArray, count: int, random: np.random.Generator) -> xr.Dataset:
    """Observe a level at places that are spread evenly over its area, with errors of 1."""
    edge = np.sin(np.radians(79))
    lat = xr.Variable("nobs", np.degrees(np.arcsin(random.uniform(-edge, edge, count))))
    lon = xr.Variable("nobs", random.uniform(0.5, 359.5, count))
    values = truth.interp(lat=lat, lon=lon).values + random.normal(size=count)
    coordinates = {
        "time": ("nobs", np.zeros(count), {"units": "days since 1990-01-01"}),
        "lat": ("nobs", lat.values, AXES["lat"][2]),
        "lon": ("nobs", lon.values, AXES["lon"][2]),
        "depth": ("nobs", np.full(count, float(truth.depth)), AXES["depth"][2]),
    }
    return xr.Dataset(
        {"temp": ("nobs", values, {"units": "1"})}, coordinates, {"featureType": "point"}
    )


def write_case(folder: Path) -> None:
    random = np.random.default_rng(0)
    for number in range(1, MEMBERS + 1):
        fields = {name: (tuple(AXES), smooth_noise(random), {"units": "1"}) for name in FIELDS}
        xr.Dataset(fields, AXES).to_netcdf(folder / f"member{number:03}.nc")
    truth = xr.DataArray(smooth_noise(random), AXES, tuple(AXES))[0]
    for name, count in (("surface.nc", OBSERVATIONS), ("dense.nc", 10 * OBSERVATIONS)):
        observations_of(truth, count, random).to_netcdf(folder / name)
    recipe = {
        "background": {"files": "member*.nc"},
        "observations": [{"files": "surface.nc", "variable": "temp", "error_std": 1}],
        "analysis": {"localization": {"cutoff_km": CUTOFF_KM}},
        "output": {"path": "out", "report": False},
        "compute": {"workers": 2},
    }
    (folder / "recipe.yml").write_text(yaml.safe_dump(recipe))


def measured(commands: Sequence[Sequence[object]], folder: Path) -> Cost:
    """Run the commands in turn."""
    start, peak, driver = time.perf_counter(), 0, 0.0
    for command in commands:
        process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=subprocess.DEVNULL)
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [watched, *watched.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                driver = sum(watched.cpu_times()[:2])
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.2)
        if process.returncode:
            raise SystemExit(f"{command} failed.")
    return Cost(time.perf_counter() - start, peak / 1e9, driver)


def run_recipe(
    program: Sequence[object], settings: dict[str, object], folder: Path, output: str = "out"
) -> Cost:
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    cost = measured([[*program, "run", "recipe.yml", "--output", output, *flags]], folder)
    steps = json.loads((folder / output / "summary.json").read_text()).get("seconds")
    shutil.rmtree(folder / output)
    return cost._replace(working_seconds=steps["total"] - steps["starting"]) if steps else cost


def run_case(name: str, folder: Path) -> Cost:
    outputs = ["out", "beside"] if name == "two at once" else ["out"]
    with ThreadPoolExecutor() as threads:
        return max(threads.map(partial(run_recipe, OURS, SETTINGS[name], folder), outputs))


def run_enkf_c(programs: Path, stride: int, folder: Path) -> Cost:
    """Run its ETKF on two processes, with no superobservations."""
    work = folder / "enkf-c"
    work.mkdir()
    for member in folder.glob("member*.nc"):
        for name in FIELDS:
            (work / f"mem{member.stem[-3:]}_{name}.nc").symlink_to(member)
    parameters = {
        "enkf": "MODE = EnKF;SCHEME = ETKF;MODEL = model.prm;GRID = grid.prm;OBSTYPES = types.prm;"
        f"OBS = obs.prm;TIME = 0 days since 1990-01-01;ENSDIR = .;ENSSIZE = {MEMBERS};"
        f"LOCRAD = {CUTOFF_KM};STRIDE = {stride};SOBSTRIDE = 0;FIELDBUFFERSIZE = 4",
        "model": "NAME = model;" + ";".join(f"VAR = {name}" for name in FIELDS),
        "grid": "NAME = grid;VTYPE = z;DATA = ../member001.nc;"
        "XVARNAME = lon;YVARNAME = lat;ZVARNAME = depth",
        "types": "NAME = SST;ISSURFACE = 1;VAR = temp;HFUNCTION = standard",
        "obs": "PRODUCT = noise;TYPE = SST;READER = scattered;PARAMETER VARNAME = temp;"
        "PARAMETER ZVALUE = 0;FILE = ../surface.nc;ERROR_STD = 1",
    }
    for name, lines in parameters.items():
        (work / f"{name}.prm").write_text(lines.replace(";", "\n") + "\n")
    mpirun = ["mpirun", "--oversubscribe", "-np", 2, "-x", "OPENBLAS_NUM_THREADS=1"]
    mpirun += ["--allow-run-as-root"] * (os.geteuid() == 0)
    steps = [
        [programs / "enkf_prep", "--no-superobing", "enkf.prm"],
        [*mpirun, programs / "enkf_calc", "enkf.prm"],
        [*mpirun, programs / "enkf_update", "--calculate-spread", "enkf.prm"],
    ]
    cost = measured(steps, work)
    shutil.rmtree(work)
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(SETTINGS), metavar="CASE")
    parser.add_argument("--released", type=Path)
    parser.add_argument("--enkf-c", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    runs: dict[str, Callable[[Path], Cost]] = {}
    if arguments.released:
        runs["the release"] = partial(run_recipe, [arguments.released.absolute()], {})
    for stride in (1, 3) if arguments.enkf_c else ():
        runs[f"EnKF-C, stride {stride}"] = partial(run_enkf_c, arguments.enkf_c.absolute(), stride)
    runs |= {name: partial(run_case, name) for name in arguments.cases}

    with tempfile.TemporaryDirectory() as scratch:
        write_case(Path(scratch))
        for name in runs.keys() & {"the release", "every point", "by level, every third"}:
            runs[name](Path(scratch))  # to compile the kernels
        rounds = [[] for _ in range(arguments.rounds)]
        for costs, run in itertools.product(rounds, runs.values()):
            os.sync()  # so that no run pays for writing out the one before
            costs.append(run(Path(scratch)))
    columns = ["run", "seconds", "range", f"of {next(iter(runs))}", "without start-up"]
    print(
        "| " + " | ".join([*columns, "first process's CPU", "peak GB"]) + " |\n" + "|---" * 7 + "|"
    )
    for name, costs in zip(runs, zip(*rounds, strict=True), strict=True):
        seconds, gigabytes, driver, working = np.transpose(costs)
        ratios = seconds / [first.seconds for first, *_ in rounds]
        print(
            f"| {name} | {np.median(seconds):.1f} | {min(seconds):.1f}–{max(seconds):.1f} "
            f"| {np.median(ratios):.2f} | {np.median(working):.1f} | {np.median(driver):.1f} "
            f"| {max(gigabytes):.2f} |"
        )


if __name__ == "__main__":
    main()
