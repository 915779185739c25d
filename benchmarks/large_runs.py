"""Measure the memory and the driver's share of runs that are too large for either.

    python benchmarks/large_runs.py [cycled] [cluster] [killed] [observations] [tiles] [options]

`cluster` writes up to 50 GB in the temporary folder.
Memory is the resident set, sampled ten times a second. It needs Linux.
"""

import argparse
import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import pandas as pd
import psutil
import xarray as xr
import yaml

DRIFT = Path(__file__).with_name("drift.py")
FUNCTION = {"python": f"{DRIFT}:forecast", "step": "3h"}
PROGRAM = {"command": ["{python}", str(DRIFT), "{input}", "{output}", "{hours}"], "step": "3h"}
START = pd.Timestamp("2000-01-01")


class Measured(NamedTuple):
    seconds: float
    together: float  # the peak GB of all the processes together
    largest: float  # that of the largest process
    driver: float
    driver_cpu: float  # seconds, from the first file that the run makes
    all_cpu: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.0f} s; {self.together:.2f} GB together, {self.largest:.2f} in the "
            f"largest process, {self.driver:.2f} in the driver; the driver has "
            f"{self.driver_cpu:.1f} of {self.all_cpu:.0f} CPU s, "
            f"{self.driver_cpu / self.all_cpu:.1%}"
        )


def write_members(folder: Path, step: float = 1, members: int = 48, levels: int = 30) -> Path:
    """Write a file for each member, with two float32 fields. The default is 0.66 GB in all."""
    folder.mkdir()
    axes = {
        "level": ("level", np.geomspace(1000, 50, levels), {"units": "hPa"}),
        "lat": np.arange(-80 + step / 2, 80, step),
        "lon": np.arange(0, 360, step),
    }
    shape, random = (levels, len(axes["lat"]), len(axes["lon"])), np.random.default_rng(1)
    time = ((), 0.0, {"units": f"hours since {START}"})
    for number in range(members):
        fields = {name: (tuple(axes), random.standard_normal(shape, np.float32)) for name in "tq"}
        xr.Dataset(fields, axes | {"time": time}).to_netcdf(folder / f"member{number:02}.nc")
    return folder


def write_recipe(
    folder: Path, per_window: int, cycles: int = 0, model: Any = FUNCTION, **sections: Any
) -> Path:
    """Observations of the lowest level, in 6-hour windows. With no `cycles` the run is offline."""
    count, random = per_window * max(cycles, 1), np.random.default_rng(0)
    table = folder / f"{per_window}-{cycles}.csv"
    if not table.exists():
        minutes = np.sort(random.integers(181, 181 + 360 * cycles, count)) if cycles else 0
        columns = {
            "time": START + pd.to_timedelta(minutes, "min"),
            "latitude": np.degrees(np.arcsin(random.uniform(-0.98, 0.98, count))),
            "longitude": random.uniform(0, 360, count),
            "value": random.normal(size=count),
        }
        pd.DataFrame(columns).to_csv(table, index=False, float_format="%.4f")
    source = {
        "files": table.name,
        "variable": "t",
        "error_std": 1,
        "constants": {"pressure_hpa": 1000},
    }
    recipe: dict[str, Any] = {
        "background": {"files": "member*.nc"},
        "observations": [source | sections.pop("source", {})],
        "analysis": {"localization": {"cutoff_km": 500}} | sections.pop("analysis", {}),
        "output": {"path": "out", "report": False} | sections.pop("output", {}),
    }
    if cycles:
        times = pd.date_range(START, periods=cycles + 1, freq="6h")[1:]
        recipe["analysis"] |= {"times": [own.isoformat() for own in times], "window": ["-3h", "3h"]}
        recipe["model"] = model
    (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe | sections))
    return folder / "recipe.yaml"


def measured(
    recipe: Path,
    watch: Callable[[psutil.Process], None] | None = None,
) -> Measured:
    """Run a recipe afresh. Its start-up ends when it makes its first scratch file or product."""
    out = recipe.parent / "out"
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "da_pipeline", "run", recipe.name]
    began, run = (
        time.perf_counter(),
        psutil.Popen(command, cwd=recipe.parent, stdout=subprocess.DEVNULL),
    )
    peaks, cpu, start_up, together = dict[int, int](), dict[int, float](), None, 0
    while run.poll() is None:
        with suppress(psutil.Error):
            family = [run, *run.children(recursive=True)]
            sizes = {own.pid: own.memory_info().rss for own in family}
            together = max(together, sum(sizes.values()))
            peaks |= {pid: max(size, peaks.get(pid, 0)) for pid, size in sizes.items()}
            cpu |= {own.pid: sum(own.cpu_times()[:2]) for own in family}
            if start_up is None and any(out.glob(".staging/*/*/*")):
                start_up = dict(cpu)
            if watch:
                watch(run)
        time.sleep(0.1)
    if run.returncode:
        raise SystemExit(f"{recipe} failed.")
    used = {pid: seconds - (start_up or {}).get(pid, 0) for pid, seconds in cpu.items()}
    sizes_gb = (size / 1e9 for size in (together, max(peaks.values()), peaks[run.pid]))
    return Measured(time.perf_counter() - began, *sizes_gb, used[run.pid], sum(used.values()))


def expected(recipe: Path) -> str:
    command = [sys.executable, "-m", "da_pipeline", "check", recipe]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return "; ".join(re.findall(r"(?:Chunks of|Expected peak memory:) (.*)", shown))


def cycled(folder: Path) -> None:
    members = write_members(folder / "members")
    cases = {
        "the filter": {},
        "the filter, on a local cluster": {},
        "the smoother": {"smoother": True},
        "running in place": {"running_in_place": {"max_passes": 2, "min_gain": -9}},
    }
    for title, analysis in cases.items():
        compute = {"memory": "1GB", "scheduler": "local" if "cluster" in title else "threads"}
        recipe = write_recipe(members, 200_000, 2, analysis=analysis, compute=compute)
        print(f"0.66 GB, {title}: {measured(recipe)}", flush=True)


def cluster(folder: Path) -> None:
    members = write_members(folder / "members", step=0.4)
    for title, model in {"a function": FUNCTION, "a program": PROGRAM}.items():
        compute = {"scheduler": "local", "workers": 2, "memory": "3GB"}
        recipe = write_recipe(members, 20_000, 3, model, compute=compute)
        print(f"4.1 GB, {title}: {measured(recipe)}", flush=True)


def digest(out: Path) -> str:
    total = hashlib.sha256()
    for path in sorted(out.glob("analysis/*.nc")):
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            for name in ("t", "q", "t_mean", "q_spread"):
                for values in file[name]:
                    total.update(values.tobytes())
    return total.hexdigest()


def killer(killed: list[str]) -> Callable[[psutil.Process], None]:
    """Kill one worker in each stage, at a moment when it has one of that stage's files open."""
    stages = {
        "forecast": r"/[tq]/c\.\d+\.[1-9]",
        "analysis": r"/[tq]\.mean/c\.",
        "writing": r"\.staging/\w+/\d+\.part$",
    }

    def watch(run: psutil.Process) -> None:
        until = time.monotonic() + 0.3
        workers = [own for own in run.children() if "spawn_main" in " ".join(own.cmdline())]
        while len(killed) < len(stages) and time.monotonic() < until:
            stage = list(stages)[len(killed)]
            for worker in workers:
                with suppress(OSError):
                    paths = [
                        str(own.readlink()) for own in Path(f"/proc/{worker.pid}/fd").iterdir()
                    ]
                    if any(re.search(stages[stage], path) for path in paths):
                        worker.kill()
                        killed.append(stage)
                        return
            time.sleep(0.001)

    return watch


def killed(folder: Path, step: float = 0.4) -> None:
    members = write_members(folder / "members", step)
    for title, model in {"a function": FUNCTION, "a program": PROGRAM}.items():
        compute = {"scheduler": "local", "workers": 2, "memory": "3GB"}
        recipe, stages = write_recipe(members, 20_000, 1, model, compute=compute), list[str]()
        measured(recipe)
        undisturbed = digest(members / "out")
        measured(recipe, killer(stages))
        is_same = digest(members / "out") == undisturbed
        print(
            f"With {title}, workers killed in: {', '.join(stages)}. The same bits: {is_same}",
            flush=True,
        )


def observations(folder: Path) -> None:
    members = write_members(folder / "members")
    for scheduler in ("threads", "local"):
        compute = {"scheduler": scheduler, "workers": 2, "memory": "2GB"}
        recipe = write_recipe(
            members, 3_000_000, analysis={"localization": {"cutoff_km": 120}}, compute=compute
        )
        print(f"Three million observations, {scheduler}: {measured(recipe)}", flush=True)


def tiles(folder: Path) -> None:
    import distributed

    import da_pipeline as dap

    members, found = write_members(folder / "members", members=8, levels=3), []
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as running:
        for lon in (360, 360, 36):  # the first run warms the workers up
            compute = {"scheduler": running.scheduler_address, "chunks": {"lat": 2, "lon": lon}}
            recipe = write_recipe(
                members, 200_000, 1, analysis={"localization": {"cutoff_km": 200}}, compute=compute
            )
            tasks, seconds = running.scheduler.n_tasks, time.process_time()
            dap.run(recipe, overwrite=True)
            found.append((running.scheduler.n_tasks - tasks, time.process_time() - seconds))
    (few, short), (many, long) = found[1:]
    print(f"From 80 tiles to 800: {few:,} → {many:,} tasks, {many / few:.1f}×.")
    print(f"The driver and the scheduler: {short:.1f} → {long:.1f} CPU s, {long / short:.1f}×.")


def options(folder: Path) -> None:
    """Each option's peak with `memory: 1GB` on two threads, beside what `check` expects."""
    members = write_members(folder / "members", members=32)
    library, noise = {"files": "member*.nc"}, {"std": {"t": 0.1, "q": 0.1}, "length_km": 2000}
    vertical = {"cutoff_km": 500, "vertical_cutoff_ln_p": 2}
    cases: dict[str, dict[str, Any]] = {
        "relaxation, rotation, bounds": {
            "inflation": {"rtpp": 0.2, "rtps": 0.3},
            "rotate": True,
            "bounds": {"q": {"min": -2}},
        },
        "adaptive and additive inflation": {
            "inflation": {"adaptive": {"field": True}, "additive": noise}
        },
        "ensrf": {"filter": "ensrf"},
        "getkf": {"filter": "getkf", "localization": vertical},
        "hybrid": {"hybrid": {"static": library}},
        "outer loop": {"outer_loop": {"max_passes": 2, "min_gain": -9}},
        "incremental update": {"incremental_update": True},
        "model bias": {"model_bias": {"method": "dee_da_silva"}},
        "impact": {"impact": {"lead": "6h"}},
    }
    for title, analysis in cases.items():
        recipe = write_recipe(
            members, 2000, 1 + (title == "impact"), analysis=analysis, compute={"memory": "1GB"}
        )
        found = measured(recipe)
        shutil.rmtree(members / "out")
        print(
            f"{title}: {found.seconds:.0f} s, {found.together:.2f} GB; {expected(recipe)}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {own.__name__: own for own in (cycled, cluster, killed, observations, tiles, options)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", nargs="*", default=list(parts))
    for name in parser.parse_args().which:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
