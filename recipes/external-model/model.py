"""Lorenz-96 from restart file to restart file, by a program that knows nothing of da-pipeline.

python model.py run INPUT OUTPUT HOURS
python model.py start FOLDER MEMBERS      # wrote the files in restarts/
"""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

HOURS_PER_STEP, STEP = 6, 0.05


def integrate(x: np.ndarray, forcing: float, steps: int) -> np.ndarray:
    def tendency(x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing

    for _ in range(steps):
        a = tendency(x)
        b = tendency(x + STEP / 2 * a)
        c = tendency(x + STEP / 2 * b)
        x = x + STEP / 6 * (a + 2 * b + 2 * c + tendency(x + STEP * c))
    return x


def run(source: str, target: str, hours: str) -> None:
    steps = int(hours) // HOURS_PER_STEP
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "a") as file:
        file["wind"][0] = integrate(file["wind"][0], file.forcing, steps)
        file["time"][0] += int(hours)
        file["steps_taken"][...] += steps
    print(f"Took {steps} steps.")


def start(folder: str, members: str) -> None:
    random = np.random.default_rng(0)
    for member in range(int(members)):
        with netCDF4.Dataset(Path(folder, f"{member}.nc"), "w", format="NETCDF3_CLASSIC") as file:
            file.forcing = 8.0
            file.createDimension("time", 1)
            file.createDimension("site", 40)
            file.createVariable("site", "i4", "site")[:] = np.arange(40)
            file.createVariable("time", "f8", "time")[:] = 0
            file["time"].units = "hours since 2000-01-01"
            file.createVariable("steps_taken", "i4")[...] = 0
            state = integrate(random.normal(size=40), file.forcing, 400)
            file.createVariable("wind", "f8", ("time", "site"))[0] = state


if __name__ == "__main__":
    {"run": run, "start": start}[sys.argv[1]](*sys.argv[2:])
