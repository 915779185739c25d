"""`run`: from a recipe to products."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from os import PathLike
from typing import Any

from da_pipeline.errors import InputError, log
from da_pipeline.pipeline.compute import scheduler
from da_pipeline.pipeline.cycling import Cycling
from da_pipeline.pipeline.job import open_job, output_folder
from da_pipeline.pipeline.offline import Offline
from da_pipeline.pipeline.outcome import Stepper
from da_pipeline.pipeline.recording import Recorder
from da_pipeline.pipeline.resuming import Checkpoint, read_checkpoint
from da_pipeline.pipeline.timetable import warn_if_empty
from da_pipeline.products.folder import WORK, Folder
from da_pipeline.recipe.loading import LoadedRecipe, load_recipe

# Called with what is being done, and the share of the run that is finished.
Progress = Callable[[str, float], None]


def run(
    recipe: str | PathLike[str],
    *,
    output: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    model: Callable[..., Any] | None = None,
) -> dict[str, Any]:
    """Run a recipe, as `da-pipeline run` does, and return the content of `summary.json`.

    A run that was stopped, or whose end is now later, goes on from its last finished analysis.

    Args:
        recipe: its path, or the name of a shipped one.
        output: the folder for the products, in place of the recipe's.
        overrides: values for dotted keys, such as `{"analysis.localization.cutoff_km": 300}`.
        overwrite: whether to start afresh, and replace the products of an earlier run.
        model: a forecast function `(state, times) -> Dataset`, in place of `model.python`.

    Raises:
        InputError: for a fault in the recipe or its files, or a forecast that fails.
        RunError: for a full disk, a lost scheduler or a dead worker process.
    """
    changes = dict(overrides or {})
    if model:
        named = model if hasattr(model, "__qualname__") else type(model)
        changes["model.python"] = f"{named.__module__}:{named.__qualname__}"
    return run_recipe(load_recipe(recipe, changes, output), overwrite, lambda *_: None, model)


def run_recipe(
    loaded: LoadedRecipe,
    overwrite: bool,
    progress: Progress,
    function: Callable[..., Any] | None = None,
) -> dict[str, Any]:
    with loaded.document.locating_errors(), ExitStack() as resources:
        progress("Opening the inputs", 0)
        folder = output_folder(loaded)
        publisher = resources.enter_context(folder.publisher())
        checkpoint = Checkpoint() if overwrite else read_checkpoint(folder)
        workers = resources.enter_context(scheduler(loaded.recipe.compute))
        job = open_job(loaded.recipe, folder, resources, workers, function)
        windows, calendar = job.assimilation.windows, job.background.timeline.calendar

        def report(share: float) -> None:
            progress(
                f"Analysing {calendar.text(windows[number].time)}", (number + share) / len(windows)
            )

        stepper: Stepper = Cycling(job, job.models) if job.models else Offline(job, report)
        recorder = Recorder(job, stepper, folder, publisher, checkpoint)
        if checkpoint.finished:
            rest = (
                "Going on from there."
                if windows[checkpoint.finished :]
                else "Nothing is left to do."
            )
            log.info("The analyses up to %s are finished. %s", checkpoint.last_time, rest)
        for number in range(checkpoint.finished, len(windows)):
            report(0)
            try:
                outcome = stepper.step(windows[number])
            except InputError:
                recorder.flush()
                raise
            warn_if_empty(outcome.feedback.table, windows[number], calendar)
            recorder.add(outcome)
        figures = recorder.finish()
        _clear_work(folder)
        if loaded.recipe.output.report:
            progress("Drawing the report", 1)
            _write_report(folder)
        return figures


def _write_report(folder: Folder) -> None:
    try:
        from da_pipeline.reporting.page import report  # matplotlib is slow to import

        report(folder.path)
    except Exception as error:  # noqa: BLE001 - the products are finished, whatever went wrong here
        log.warning("The analysis is whole, but its report could not be written: %r", error)


def _clear_work(folder: Folder) -> None:
    """Working folders are kept after a failure, to be looked into, and go once the run is whole."""
    for path in (folder.path / WORK).glob("run-????????"):
        shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        (folder.path / WORK).rmdir()
