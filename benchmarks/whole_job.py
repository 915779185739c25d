"""Time one whole analysis, from files to files, beside an earlier release and EnKF-C.

    python benchmarks/whole_job.py [--released PROGRAM] [--enkf-c FOLDER] [--rounds 5] [CASE ...]

PROGRAM is the `da-pipeline` command of an installed copy of the release. FOLDER holds EnKF-C's
programs, which are run with `mpirun`. All read the same files, in interleaved rounds.

The job has 48 members, a 1° grid of 360 × 160, 30 levels, two float32 fields (0.66 GB), 200,000
surface observations and a cutoff of 500 km. It draws no report.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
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
    "cluster of one": {"compute.scheduler": "local", "compute.workers": 1},
    "cluster of two": {"compute.scheduler": "local"},
    "by level": VERTICAL,
    "by level, every third": VERTICAL | {"analysis.weights_every": 3},
}


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the peak of all the processes together
    working_seconds: float = np.nan  # without the start-up, where the run tells


def smooth_noise(random: np.random.Generator) -> np.ndarray:
    """Draw a field of unit variance that is correlated over about three cells."""
    shape = [len(axis[1]) for axis in AXES.values()]
    field = gaussian_filter(random.standard_normal(shape, np.float32), 2, mode="wrap")
    return field / field.std()


def write_case(folder: Path) -> None:
    random = np.random.default_rng(0)
    for number in range(1, MEMBERS + 1):
        fields = {name: (tuple(AXES), smooth_noise(random), {"units": "1"}) for name in FIELDS}
        xr.Dataset(fields, AXES).to_netcdf(folder / f"member{number:03}.nc")
    edge = np.sin(np.radians(79))
    places = xr.Dataset(
        coords={
            "lat": ("nobs", np.degrees(np.arcsin(random.uniform(-edge, edge, OBSERVATIONS)))),
            "lon": ("nobs", random.uniform(0.5, 359.5, OBSERVATIONS)),
        }
    )
    truth = xr.DataArray(smooth_noise(random), AXES, tuple(AXES))[0].interp(places.coords)
    table = xr.Dataset(
        {"temp": ("nobs", truth.values + random.normal(size=OBSERVATIONS), {"units": "1"})},
        {
            "time": ("nobs", np.zeros(OBSERVATIONS), {"units": "days since 1990-01-01"}),
            "lat": ("nobs", places.lat.values, AXES["lat"][2]),
            "lon": ("nobs", places.lon.values, AXES["lon"][2]),
            "depth": ("nobs", np.full(OBSERVATIONS, 5.0), AXES["depth"][2]),
        },
        {"featureType": "point"},
    )
    table.to_netcdf(folder / "surface.nc")
    recipe = {
        "background": {"files": "member*.nc"},
        "observations": [{"files": "surface.nc", "variable": "temp", "error_std": 1}],
        "analysis": {"localization": {"cutoff_km": CUTOFF_KM}},
        "output": {"path": "out", "report": False},
        "compute": {"workers": 2},
    }
    (folder / "recipe.yml").write_text(yaml.safe_dump(recipe))


def measured(commands: Sequence[Sequence[object]], folder: Path, cores: int = 0) -> Cost:
    """Run the commands in turn, on all the cores or on so many."""
    os.sync()  # so that no run pays for writing out the one before
    start, peak = time.perf_counter(), 0
    for command in commands:
        process = psutil.Popen(list(map(str, command)), cwd=folder, stdout=subprocess.DEVNULL)
        if cores:
            process.cpu_affinity(process.cpu_affinity()[:cores])
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(subprocess.TimeoutExpired):
                subprocess.Popen.wait(process, 0.1)
        if process.returncode:
            raise SystemExit(f"{command} failed.")
    return Cost(time.perf_counter() - start, peak / 1e9)


def run_recipe(program: Sequence[object], settings: dict[str, object], folder: Path) -> Cost:
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    cost = measured([[*program, "run", "recipe.yml", *flags]], folder)
    steps = json.loads((folder / "out/summary.json").read_text()).get("seconds")
    shutil.rmtree(folder / "out")
    if not steps:
        return cost
    return cost._replace(working_seconds=steps["total"] - steps["starting"])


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
    runs |= {name: partial(run_recipe, OURS, SETTINGS[name]) for name in arguments.cases}

    with tempfile.TemporaryDirectory() as scratch:
        write_case(Path(scratch))
        # The first round compiles the kernels, and is not counted.
        rounds = [
            [run(Path(scratch)) for run in runs.values()] for _ in range(arguments.rounds + 1)
        ]
    print(f"| run | seconds | range | of `{next(iter(runs))}` | without start-up | peak GB |")
    print("|---" * 6 + "|")
    for name, costs in zip(runs, zip(*rounds[1:], strict=True), strict=True):
        seconds, gigabytes, working = zip(*costs, strict=True)
        ratios = [own / others[0].seconds for own, others in zip(seconds, rounds[1:], strict=True)]
        print(
            f"| {name} | {statistics.median(seconds):.1f} | {min(seconds):.1f}–{max(seconds):.1f} "
            f"| {statistics.median(ratios):.2f} | {statistics.median(working):.1f} "
            f"| {max(gigabytes):.2f} |"
        )


if __name__ == "__main__":
    main()
