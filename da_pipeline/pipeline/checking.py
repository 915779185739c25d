"""`check`: everything that a run does before its first solve."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack

from da_pipeline.diagnostics.departures import DepartureSums
from da_pipeline.errors import InputError, listed
from da_pipeline.lazy import compute
from da_pipeline.pipeline.compute import queue_cluster, scheduler
from da_pipeline.pipeline.describing import (
    describe_analysis,
    describe_counts,
    describe_ensemble,
    describe_source,
)
from da_pipeline.pipeline.job import Job, open_job, output_folder
from da_pipeline.pipeline.resuming import History, read_checkpoint
from da_pipeline.pipeline.running import Progress
from da_pipeline.pipeline.summary import NO_WINDOW
from da_pipeline.pipeline.timetable import warn_if_empty
from da_pipeline.products.analysis import AnalysisProduct
from da_pipeline.products.folder import Folder
from da_pipeline.recipe.compute import QUEUES, Compute
from da_pipeline.recipe.loading import LoadedRecipe


def check_recipe(loaded: LoadedRecipe, progress: Progress) -> dict[str, list[str]]:
    """What was detected and what a run would do, as lines under headings. Nothing is written."""
    recipe = loaded.recipe
    sections = [recipe.background, *recipe.observations]
    if pending := [url for section in sections for url in section.pending_downloads()]:
        return {"The keys are valid. The data can be checked once a run has downloaded": pending}

    with loaded.document.locating_errors(), ExitStack() as resources:
        progress("Opening the inputs", 0)
        options, script = recipe.compute, []
        if options.scheduler in QUEUES:  # show the job, but submit none
            with queue_cluster(options) as cluster:
                script = cluster.job_script().splitlines()
            options = Compute()
        workers = resources.enter_context(scheduler(options))
        workers = recipe.compute.workers or workers
        folder = output_folder(loaded)
        job = open_job(recipe, folder, resources, workers)
        ensemble = job.assimilation.ensemble
        variables = AnalysisProduct(
            ensemble, {}, has_truth=bool(recipe.twin), has_members=recipe.output.members
        ).dims
        chunks = ", ".join(f"{dim} {size}" for dim, size in ensemble.chunks.items())
        return {
            "Background": list(describe_ensemble(job.background)),
            "Observations": list(_describe_observations(job, progress)),
            "Analysis": [
                *_describe_cycling(job),
                *describe_analysis(job.assimilation),
                f"Chunks of {chunks}; {workers} at a time",
            ],
            "Products": [
                str(folder.path),
                listed(variables, most=10),
                *_describe_progress(job, folder),
            ],
        } | ({"Job script": script} if script else {})


def _describe_cycling(job: Job) -> Iterator[str]:
    model = job.recipe.model
    if model and job.models:
        name = model.name or model.python or shlex.join(model.command or [])
        yield f"Cycled with {name}, from {job.background.timeline.calendar.text(job.models.start)}"


def _describe_progress(job: Job, folder: Folder) -> Iterator[str]:
    try:
        checkpoint = read_checkpoint(folder)
        if checkpoint.finished:
            History(job, folder).catch_up(checkpoint)
            yield f"The analyses up to {checkpoint.last_time} are finished, and would be kept"
    except InputError as error:
        yield f"A run would need --overwrite: {error.cause}"


def _describe_observations(job: Job, progress: Progress) -> Iterator[str]:
    assimilation = job.assimilation
    ensemble, departures = assimilation.ensemble, DepartureSums(assimilation.names)
    departures.count(assimilation.timetable.outside, NO_WINDOW)
    for number, window in enumerate(assimilation.windows):
        progress("Screening the observations", number / len(assimilation.windows))
        if job.models:  # no model is run, so the first state stands in for the forecasts
            (observed,) = compute(assimilation.h(ensemble, job.table(window, None)))
        else:
            observed = job.observe(ensemble, job.table(window, job.truth), window, job.learning)
            warn_if_empty(observed.table, window, ensemble.timeline.calendar)
        departures.count(observed.table)
    for source, (name, variables) in zip(
        assimilation.sources, departures.summary().items(), strict=True
    ):
        yield f"{name}: {describe_source(source, ensemble.timeline.calendar)}"
        for variable, figures in variables.items():
            yield f"  {variable}: {describe_counts(figures['counts'])}"
    if job.models:
        yield "Checks against the background wait for the forecasts"
