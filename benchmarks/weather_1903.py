"""The reanalysis of 1903: its skill, gross errors, a sparse network, and its time.

    python benchmarks/weather_1903.py skill|gross|sparse [DATA]
    python benchmarks/weather_1903.py time DATA PYTHON

DATA is the folder that `da-pipeline download weather-1903` filled, and PYTHON is that of an
environment in which commit 7d0ab07 is installed.
"""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.interpolate import interpn

import da_pipeline as dap

TABLE, FIELDS = "data/pressure-1903/dwr_1903.csv", "data/pressure-1903/ncep_slp_daily_2001_2010.nc"
WITHHELD = ["BREST", "CUXHAVEN", "LIVERPOOL", "MALINHEAD", "OXFORD", "SHIELDS"]
FIVE = ["VALENCIA", "STORNOWAY", "LONDON", "SKUDESNAES", "BIARRITZ"]
QUICK = {"output.report": False, "output.means": [], "output.members": False}


def rms(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))


def year(output: str, settings: dict[str, object]) -> pd.DataFrame:
    dap.run("weather-1903", output=output, overrides=QUICK | settings, overwrite=True)
    with dap.open_reanalysis(output, group="feedback") as feedback:
        return feedback.to_dataframe().eval("miss = value - analysis")


def describe(output: str, rows: pd.DataFrame) -> None:
    held = rows[rows.status == 1]
    with dap.open_reanalysis(output) as analysis:
        storm = float(analysis.slp_mean.sel(time="1903-02-27T07").min())
    print(f"Withheld: {rms(held.miss):.3f} hPa. The storm reaches {storm:.1f} hPa.")


def skill() -> None:
    rows = year("out", {})
    describe("out", rows)
    for season, months in (("Summer", [6, 7, 8]), ("Winter", [12, 1, 2])):
        own = rows[(rows.status == 1) & rows.time.dt.month.isin(months)]
        expected = rms(np.hypot(own.analysis_spread, own.error_std))
        print(f"{season}: {rms(own.miss):.2f} hPa, where {expected:.2f} is predicted.")
    with dap.open_reanalysis("out") as analysis:
        daily = analysis.slp_mean.load().resample(time="1D").mean()

    def at(latitude: int, longitude: int) -> np.ndarray:
        return daily.sel(latitude=latitude, longitude=longitude).values

    westerly = (at(50, -10) + at(50, 0) - at(60, -10) - at(60, 0)) / 2
    southerly = sum(weight * (at(y, 0) - at(y, -10)) for y, weight in ((60, 1), (55, 2), (50, 1)))
    indices = pd.read_csv("data/pressure-1903/lamb_indices_1903.csv", skipinitialspace=True)
    for name, own in (("w", westerly), ("s", southerly)):
        print(f"The index {name} correlates at {np.corrcoef(own, indices[name])[0, 1]:.4f}.")


def gross() -> None:
    """The withheld stations stay as they are, since they are the yardstick."""
    table, random = pd.read_csv(TABLE), np.random.default_rng(0)
    is_wrong = (random.random(len(table)) < 0.03) & ~table.station.isin(WITHHELD).to_numpy()
    errors = random.choice([-1, 1], len(table)) * random.uniform(10, 34, len(table))
    table.assign(value=table.value + is_wrong * errors).to_csv("dirty.csv", index=False)
    for sigmas in (None, 4):
        settings = {"observations.0.files": "dirty.csv", "analysis.screening.buddy_sigmas": sigmas}
        describe("out", rows := year("out", settings))
    rows = rows[rows.status.isin([0, 27])]
    caught, false = ((rows.status == 27)[is_wrong[rows.row] == own].mean() for own in (True, False))
    print(f"The buddy check rejects {caught:.1%} of the wrong reports and {false:.2%} of the rest.")


def sparse() -> None:
    """Each setting is chosen by January to June, and scored on July to December."""
    others = sorted(set(pd.read_csv(TABLE).station) - set(FIVE))
    common = {"observations.0.withhold.stations": others, "analysis.screening": {}}
    common |= {"analysis.inflation": {}, "background.static.members": 500, "analysis.timing": "3d"}
    common |= {"observations.0.representation_error": None, "observations.0.error_std": 1.0}
    common |= {"output.times_per_file": 12, "compute.workers": 1}  # to stay in memory
    second = {"analysis.times.start": "1903-07-01T07:00"}

    def misses(settings: dict[str, object]) -> list[float]:
        rows = year("out", common | settings)
        rows, found = rows[rows.status == 1], []
        for group in ["analysis"] + ["smoother"] * ("model" in settings):
            with dap.open_reanalysis("out", group=group) as product:
                mean = product.slp_mean.load()
            own = rows[rows.analysis_time < rows.analysis_time.max()]
            axes = np.arange(len(mean)), mean.latitude.values, mean.longitude.values
            places = (
                mean.indexes["time"].get_indexer(own.analysis_time),
                own.latitude,
                own.longitude,
            )
            found.append(rms(own.value - interpn(axes, mean.values, np.column_stack(places))))
        return found

    static = [{"analysis.localization.cutoff_km": cutoff} for cutoff in (4000, 12000)]
    model = {"name": "linear_inverse", "training": {"files": FIELDS}}
    cycled = [own | {"model": model, "analysis.smoother": True} for own in static]
    for name, choices in (("Static", static), ("Cycled", cycled)):
        best = min(
            choices, key=lambda own: misses(own | {"analysis.times.end": "1903-06-30T19:00"})[0]
        )
        cutoff, found = best["analysis.localization.cutoff_km"], misses(best | second)
        print(
            f"{name}, to {cutoff} km: {', and smoothed '.join(f'{own:.3f}' for own in found)} hPa."
        )


def timed(old_python: str) -> None:
    """Both run a recipe that the older commit knows. Only today's has the buddy check."""
    recipe = {
        "background": {"files": FIELDS, "static": {"members": 100}},
        "observations": [{"files": TABLE, "units": "hPa", "error_std": 1.5}],
        "analysis": {
            "times": {"start": "1903-01-01T07:00", "end": "1903-12-31T19:00", "every": "12h"},
            "window": ["-150min", "90min"],
            "localization": {"cutoff_km": 4000},
        },
    }
    Path("plain.yaml").write_text(yaml.safe_dump(recipe))

    def seconds(python: str, *settings: str) -> float:
        command = [python, "-m", "da_pipeline", "run", "plain.yaml", "--overwrite"]
        began = time.perf_counter()
        subprocess.run(
            [*command, *(f"--set={own}" for own in settings)], check=True, capture_output=True
        )
        return time.perf_counter() - began

    for python in (old_python, sys.executable):  # to compile
        seconds(python, "analysis.times.end=1903-01-02T07:00")
    rounds = [
        (seconds(old_python), seconds(sys.executable, "analysis.screening.buddy_sigmas=4"))
        for _ in range(3)
    ]
    old, new = map(statistics.median, zip(*rounds, strict=True))
    size = Path("out/plain/report.html").stat().st_size / 1e6
    print(
        f"{new:.0f} s beside {old:.0f} s, a ratio of {new / old:.2f}. The report has {size:.1f} MB."
    )


if __name__ == "__main__":
    experiment = {"skill": skill, "gross": gross, "sparse": sparse, "time": timed}[sys.argv[1]]
    data = Path(sys.argv[2] if len(sys.argv) > 2 else "data").absolute()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data").symlink_to(data)
        experiment(*sys.argv[3:])
