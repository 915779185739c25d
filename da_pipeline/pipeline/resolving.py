"""The recipe with every default filled in, as it is saved beside the products."""

from datetime import timedelta

from da_pipeline.options import format_duration
from da_pipeline.pipeline.compute import local_workers
from da_pipeline.pipeline.job import Job
from da_pipeline.products.folder import RECIPE_HEADER
from da_pipeline.recipe.documents import dump


def resolved_recipe(job: Job) -> str:
    """YAML that runs as it is, from anywhere: catalogs are expanded and paths are absolute."""
    assimilation = job.assimilation
    ensemble, windows = assimilation.ensemble, assimilation.windows
    settings = job.recipe.model_dump(mode="json", exclude_none=True, exclude={"catalogs"})

    settings["background"]["variables"] = list(ensemble.fields)
    for section in (settings["background"], *settings["observations"]):
        section.pop("catalog", None)
    for source, name in zip(settings["observations"], assimilation.names, strict=True):
        source["name"] = name

    analysis, timeline = settings["analysis"], ensemble.timeline
    if timeline.is_dated:
        analysis.setdefault("times", [timeline.calendar.text(window.time) for window in windows])
    offsets = {(window.start - window.time, window.end - window.time) for window in windows}
    if "times" in analysis and len(offsets) == 1:  # else only the default can express them
        analysis["window"] = [format_duration(timedelta(microseconds=one)) for one in offsets.pop()]

    compute = settings["compute"]
    compute["chunks"] = dict(ensemble.chunks)
    if compute.setdefault("scheduler", "threads") in ("threads", "processes"):
        compute["workers"] = local_workers(job.recipe.compute)
    return RECIPE_HEADER + dump(settings)
