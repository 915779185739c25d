"""What a Lorenz-96 cycle costs, beside DAPPER's, and whether that grows as a run goes on.

    pip install ".[bench]"; python benchmarks/cycle_cost.py

Our time is the whole recipe's: the nature run, the observations, the feedback and the files too.
Only the report, which is drawn once, is left out.
"""

import gc
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from da_pipeline.commands.run import run_recipe
from da_pipeline.recipe.loading import load_recipe

CYCLES, ROUNDS = 1000, 5
THOUSAND_CYCLES = {"analysis.times.end": "2000-09-07T00:00", "output.report": False}


def ours(progress: Callable[[str, float], None] = lambda *_: None, **overrides: object) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run_recipe(load_recipe("lorenz96", THOUSAND_CYCLES | overrides, folder), False, progress)


def dapper_filter() -> Callable[[], None]:
    import dapper.tools.progressbar
    from dapper.da_methods import LETKF
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    HMM.tseq.Ko = CYCLES - 1
    truth, observations = HMM.simulate()
    return lambda: LETKF(N=7, rot=True, infl=1.04, loc_rad=4).assimilate(HMM, truth, observations)


def milliseconds(run: Callable[[], None]) -> float:
    start = time.process_time()
    run()
    return (time.process_time() - start) * 1000 / CYCLES


def growth() -> None:
    """With a file and a checkpoint for every cycle, which is where any growth would show."""
    clock, memory = [], {}

    def note_time(stage: str, _: float) -> None:
        if stage.startswith("Analysing"):
            clock.append(time.process_time())

    def measure_memory(_: str, share: float) -> None:
        if (cycle := round(share * CYCLES)) in (10, CYCLES - 1):
            gc.collect()
            memory[cycle] = tracemalloc.get_traced_memory()[0] / 1e6

    each = {"output.times_per_file": 1}
    ours(note_time, **each)
    early, late = (1000 * np.median(np.diff(part)) for part in (clock[5:55], clock[-50:]))
    print(f"With a file each, cycles 5–55 take {early:.1f} ms and the last fifty {late:.1f} ms.")
    tracemalloc.start()
    ours(measure_memory, **each)
    print(f"It holds {memory[10]:.2f} MB at cycle 10 and {memory[CYCLES - 1]:.2f} MB at the last.")


def main() -> None:
    theirs = dapper_filter()
    ours()
    rounds = [(milliseconds(ours), milliseconds(theirs)) for _ in range(ROUNDS)]
    own, dapper = map(statistics.median, zip(*rounds, strict=True))
    print(f"CPU ms for a cycle: ours {own:.1f}, DAPPER's {dapper:.1f}; ratio {own / dapper:.2f}.")
    growth()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
