"""`check`: everything that a run does before its first solve."""

from collections.abc import Iterator
from contextlib import ExitStack

from da_pipeline.diagnostics.departures import Departures
from da_pipeline.errors import listed
from da_pipeline.pipeline.assimilation import warn_if_empty
from da_pipeline.pipeline.compute import scheduler
from da_pipeline.pipeline.describing import describe_analysis, describe_counts, describe_ensemble
from da_pipeline.pipeline.job import Job, open_job, output_folder
from da_pipeline.pipeline.running import Progress
from da_pipeline.pipeline.summary import NO_WINDOW
from da_pipeline.products.analysis import AnalysisProduct
from da_pipeline.recipe.loading import LoadedRecipe


def check_recipe(loaded: LoadedRecipe, progress: Progress) -> dict[str, list[str]]:
    """What was detected and what a run would do, as lines under headings. Nothing is written."""
    recipe = loaded.recipe
    sections = [recipe.background, *recipe.observations]
    if pending := [url for section in sections for url in section.pending_downloads()]:
        return {"The keys are valid. The data can be checked once a run has downloaded": pending}

    with loaded.document.locating_errors(), ExitStack() as resources:
        progress("Opening the inputs", 0)
        folder, job = output_folder(loaded), open_job(recipe, resources)
        ensemble = job.assimilation.ensemble
        variables = AnalysisProduct(ensemble, {}).dims
        workers = resources.enter_context(scheduler(recipe.compute))
        chunks = ", ".join(f"{dim} {size}" for dim, size in ensemble.chunks.items())
        taken = " (it holds products already: a run needs --overwrite)" if folder.products() else ""
        return {
            "Background": list(describe_ensemble(ensemble)),
            "Observations": list(_describe_observations(job, progress)),
            "Analysis": [
                *describe_analysis(job.assimilation),
                f"Chunks of {chunks}; {workers} at a time",
            ],
            "Products": [f"{folder.path}{taken}", listed(variables, most=10)],
        }


def _describe_observations(job: Job, progress: Progress) -> Iterator[str]:
    assimilation = job.assimilation
    departures = Departures(assimilation.names)
    departures.count(job.timetable.outside, NO_WINDOW)
    for number, window in enumerate(assimilation.windows):
        progress("Screening the observations", number / len(assimilation.windows))
        table = job.observe(window).table
        warn_if_empty(table, window, assimilation.ensemble.timeline.calendar)
        departures.count(table)
    for name, variables in departures.summary().items():
        if not variables:
            yield f"{name}: no rows"
        for variable, figures in variables.items():
            yield f"{name}, {variable}: {describe_counts(figures['counts'])}"
