"""`run`: from a recipe to products."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from os import PathLike
from typing import Any

from da_pipeline.analysis.mapping import Analysis, Tile
from da_pipeline.pipeline.assimilation import warn_if_empty
from da_pipeline.pipeline.compute import scheduler
from da_pipeline.pipeline.job import Job, open_job, output_folder
from da_pipeline.pipeline.resolving import resolved_recipe
from da_pipeline.pipeline.summary import Summary
from da_pipeline.products.analysis import AnalysisProduct
from da_pipeline.products.attributes import provenance
from da_pipeline.products.feedback import feedback_dataset
from da_pipeline.products.folder import RECIPE, SUMMARY, Publisher, stamp
from da_pipeline.products.writing import write_analysis, write_dataset
from da_pipeline.recipe.loading import LoadedRecipe, load_recipe

# Called with what is being done, and the share of the run that is finished.
Progress = Callable[[str, float], None]

_BLOCKS_PER_WORKER = 2


def run(
    recipe: str | PathLike[str],
    *,
    output: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Run a recipe, as `da-pipeline run` does, and return the content of `summary.json`.

    Args:
        recipe: its path, or the name of a shipped one.
        output: the folder for the products, in place of the recipe's.
        overrides: values for dotted keys, such as `{"analysis.localization.cutoff_km": 300}`.
        overwrite: whether to replace the products of an earlier run.

    Raises:
        InputError: for a fault in the recipe or its files.
    """
    return run_recipe(load_recipe(recipe, overrides or {}, output), overwrite, lambda *_: None)


def run_recipe(loaded: LoadedRecipe, overwrite: bool, progress: Progress) -> dict[str, Any]:
    with loaded.document.locating_errors(), ExitStack() as resources:
        progress("Opening the inputs", 0)
        publisher = resources.enter_context(output_folder(loaded).publisher(overwrite))
        job = open_job(loaded.recipe, resources)
        workers = resources.enter_context(scheduler(loaded.recipe.compute))
        return _run_windows(job, publisher, workers, progress)


def _run_windows(
    job: Job, publisher: Publisher, workers: int, progress: Progress
) -> dict[str, Any]:
    assimilation, summary, recipe_text = job.assimilation, Summary(job), resolved_recipe(job)
    ensemble, windows = assimilation.ensemble, assimilation.windows
    calendar = ensemble.timeline.calendar
    attributes = provenance(job.recipe.title, recipe_text)
    product = AnalysisProduct(ensemble, attributes)

    def tiles(analysis: Analysis, number: int, label: str) -> Iterator[Tile]:
        for done, tile in enumerate(analysis.tiles(_BLOCKS_PER_WORKER * workers), 1):
            yield tile
            progress(label, (number + done / analysis.tile_count) / len(windows))

    publisher.stage(RECIPE).write_text(recipe_text, "utf-8")
    for number, window in enumerate(windows):
        label, name = (
            f"Analysing {calendar.text(window.time)}",
            f"{stamp(window.time, calendar)}.nc",
        )
        progress(label, number / len(windows))
        observed = job.observe(window)
        warn_if_empty(observed.table, window, calendar)
        feedback = assimilation.analyser.feedback(observed)
        summary.departures.add(feedback)
        dataset = feedback_dataset(
            {window.time: feedback}, ensemble, assimilation.names, attributes
        )
        write_dataset(dataset, publisher.stage(f"feedback/{name}"))
        analysed = summary.watching(
            tiles(assimilation.analyse(window, observed), number, label), window
        )
        write_analysis(
            product, assimilation.timeline(window), analysed, publisher.stage(f"analysis/{name}")
        )
        publisher.publish()

    figures = summary.figures()
    publisher.stage_json(SUMMARY, figures)
    publisher.publish()
    return figures
