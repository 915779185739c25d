"""A recipe with its inputs opened and checked, ready to run or to describe."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.opening import open_background
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute
from da_pipeline.observations import simulation
from da_pipeline.observations.reading import read_sheets, read_source
from da_pipeline.observations.table import Observed, Table
from da_pipeline.pipeline import twin
from da_pipeline.pipeline.assimilation import (
    Assimilation,
    Timetable,
    observe_ensemble,
    warn_if_empty,
)
from da_pipeline.pipeline.compute import choose_chunks
from da_pipeline.pipeline.models import Models, as_carried, placeholder_ensemble, set_up_models
from da_pipeline.products.folder import Folder
from da_pipeline.randomness import stream
from da_pipeline.recipe.loading import LoadedRecipe
from da_pipeline.recipe.model import Recipe

_LARGEST_KEPT_IN_MEMORY = 2**30


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    background: Ensemble  # as it was opened
    assimilation: Assimilation
    timetable: Timetable
    networks: Mapping[int, Table]  # of the sources that have no table
    truth: Ensemble | None  # where the files hold it
    models: Models | None

    def table(self, window: Window, truth: Ensemble | None) -> Table:
        """A window's observations. Simulated ones have values only if there is a truth."""
        table, sources = self.timetable.within(window), self.recipe.observations
        if not any(source.simulate for source in sources):
            return table
        parts = []
        for number, source in enumerate(sources):
            if source.simulate and number in self.networks:
                part = simulation.at_times(self.networks[number], source.simulate, window)
            else:
                part = table.take(table.source == number)
            if source.simulate and truth:
                (exact,) = compute(observe_ensemble(truth, part))
                part = simulation.with_noise(
                    exact, stream(self.recipe.seed, "noise", number, window.time)
                )
            parts.append(part)
        return Table.join(parts)

    def observe(self, ensemble: Ensemble, window: Window, truth: Ensemble | None) -> Observed:
        """H(x) and screening."""
        assimilation = self.assimilation
        (observed,) = compute(
            assimilation.screen(assimilation.observe(ensemble, self.table(window, truth), window))
        )
        warn_if_empty(observed.table, window, ensemble.timeline.calendar)
        return observed


def output_folder(loaded: LoadedRecipe) -> Folder:
    """The folder, once it is clear that writing there would replace no input."""
    recipe = loaded.recipe
    folder = Folder(Path(str(recipe.output.path)))
    sources = {f"observations.{n}": source for n, source in enumerate(recipe.observations)}
    local = {
        key: one for key, one in {"background": recipe.background, **sources}.items() if one.files
    }
    inputs = [match.path for key, one in local.items() for match in one.find(key)]
    folder.check_apart_from([loaded.path, *inputs])
    return folder


def open_job(
    recipe: Recipe, folder: Folder, files: ExitStack, function: Callable[..., Any] | None = None
) -> Job:
    if recipe.background.from_model and recipe.model:
        background = placeholder_ensemble(recipe.background.from_model, recipe.model)
    else:
        background = open_background(recipe.background, recipe.seed, files)
    background, truth = replace(background, chunks=choose_chunks(background, recipe.compute)), None
    if recipe.twin and recipe.twin.truth_member is not None:
        background, truth = twin.split_truth(background, recipe.twin.truth_member)

    ensemble = as_carried(background) if recipe.model else background
    if recipe.background.static and background.bytes_per_time < _LARGEST_KEPT_IN_MEMORY:
        ensemble = background.loaded()
    sources, names = recipe.observations, recipe.source_names
    assimilation = Assimilation.prepare(ensemble, recipe.analysis, sources, names, recipe.seed)
    if recipe.twin and recipe.background.static:
        truth = twin.long_run(background, recipe.background.members, assimilation.windows)
    models = None
    if recipe.model:
        opened, windows = (background, truth), assimilation.windows
        models = set_up_models(recipe, recipe.model, function, opened, windows, folder)

    target, networks = assimilation.target, {}
    tables = [Table.of(np.empty((0, len(ensemble.space.axes))))]
    for number, source in enumerate(sources):
        if source.simulate and not source.has_table:
            random = stream(recipe.seed, "network", number)
            networks[number] = simulation.network_table(
                source.simulate, source, target, number, random
            )
        else:
            sheets = read_sheets(
                [match.path for match in source.find(f"observations.{number}")], source, target
            )
            tables.append(
                read_source(sheets, source, target, number, needs_values=not source.simulate)
            )
    return Job(
        recipe, background, assimilation, Timetable(tables, assimilation), networks, truth, models
    )
