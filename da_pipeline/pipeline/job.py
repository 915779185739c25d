"""A recipe with its inputs opened and checked, ready to run or to describe."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import numpy as np

from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.opening import open_background
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.reading import read_sheets, read_source
from da_pipeline.observations.simulation import network_table
from da_pipeline.observations.table import Observed, Table
from da_pipeline.pipeline import twin
from da_pipeline.pipeline.assimilation import Assimilation, Timetable
from da_pipeline.pipeline.compute import choose_chunks
from da_pipeline.pipeline.randomness import stream
from da_pipeline.products.folder import Folder
from da_pipeline.recipe.loading import LoadedRecipe
from da_pipeline.recipe.model import Recipe


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    assimilation: Assimilation
    timetable: Timetable
    networks: Mapping[int, Table]  # of the simulated sources
    truth: Ensemble | None

    def observe(self, window: Window) -> Observed:
        table = self.timetable.within(window)
        if self.truth and self.networks:
            time = window.time if window.start < window.time <= window.end else window.end
            simulated = [
                twin.simulate(
                    network, time, self.truth, stream(self.recipe.seed, "noise", number, time)
                )
                for number, network in self.networks.items()
            ]
            table = Table.join([table, *simulated])
            table = table.take(np.argsort(table.source, kind="stable"))
        (observed,) = dask.compute(self.assimilation.observe(table), traverse=False)
        return observed


def output_folder(loaded: LoadedRecipe) -> Folder:
    """The folder, once it is clear that writing there would replace no input."""
    recipe = loaded.recipe
    folder = Folder(Path(str(recipe.output.path)))
    sections = {"background": recipe.background}
    sources = {f"observations.{n}": source for n, source in enumerate(recipe.observations)}
    local = {key: one for key, one in {**sections, **sources}.items() if one.files}
    inputs = [match.path for key, one in local.items() for match in one.find(key)]
    folder.check_apart_from([loaded.path, *inputs])
    return folder


def open_job(recipe: Recipe, files: ExitStack) -> Job:
    ensemble = open_background(recipe.background, stream(recipe.seed, "background"), files)
    ensemble, truth = replace(ensemble, chunks=choose_chunks(ensemble, recipe.compute)), None
    if recipe.twin:
        ensemble, truth = twin.split_truth(ensemble, recipe.twin)
    sources = recipe.observations
    assimilation = Assimilation.prepare(ensemble, recipe.analysis, sources, recipe.source_names)

    target, networks = assimilation.target, {}
    tables = [Table.of(np.empty((0, len(ensemble.space.axes))))]
    for number, source in enumerate(sources):
        if source.simulate:
            random = stream(recipe.seed, "network", number)
            networks[number] = network_table(source.simulate, source, target, number, random)
        else:
            paths = [match.path for match in source.find(f"observations.{number}")]
            tables.append(read_source(read_sheets(paths, source, target), source, target, number))
    return Job(recipe, assimilation, Timetable(tables, assimilation), networks, truth)
