"""From outcomes to published products, with a checkpoint after each file."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from zipfile import BadZipFile

import numpy as np

from da_pipeline.analysis.blocks import FieldAnalysis
from da_pipeline.analysis.mapping import Tile
from da_pipeline.errors import InputError
from da_pipeline.pipeline.job import Job
from da_pipeline.pipeline.outcome import Estimate, Outcome, Stepper
from da_pipeline.pipeline.resolving import resolved_recipe, times_per_file
from da_pipeline.pipeline.resuming import Checkpoint, History
from da_pipeline.pipeline.summary import Summary
from da_pipeline.products import folder as names
from da_pipeline.products.analysis import AnalysisProduct
from da_pipeline.products.attributes import provenance
from da_pipeline.products.estimates import estimates_dataset
from da_pipeline.products.feedback import feedback_dataset
from da_pipeline.products.folder import SUFFIXES, Folder, Publisher, order_of, remove, stamp
from da_pipeline.products.writing import write_analysis, write_dataset, writing


class Recorder:
    def __init__(
        self,
        job: Job,
        stepper: Stepper,
        folder: Folder,
        publisher: Publisher,
        checkpoint: Checkpoint,
    ) -> None:
        """Take up the run, and its stepper, where the checkpoint left them."""
        self._job, self._stepper, self._folder, self._publisher = job, stepper, folder, publisher
        self._history, self.summary = History(job, folder), Summary(job, checkpoint.summary)
        self._pending: list[Outcome] = []
        self._times_per_file, recipe = times_per_file(job), resolved_recipe(job)
        self._attributes = provenance(job.recipe.title, recipe)
        self._product = AnalysisProduct(
            job.assimilation.ensemble,
            self._attributes,
            has_truth=bool(job.recipe.twin),
            has_members=job.recipe.output.members,
        )
        if checkpoint.finished:
            self._resume(checkpoint)
        else:
            publisher.outdate([*folder.products(), *folder.states()])
            # An empty checkpoint goes first: whatever a kill leaves behind is then known as ours.
            with writing(folder.path / names.RECIPE):
                publisher.stage_json(names.CHECKPOINT, asdict(Checkpoint()))
        with writing(folder.path / names.RECIPE):
            publisher.stage(names.RECIPE).write_text(recipe, "utf-8")

    def _stamp(self, time: int) -> str:
        return stamp(time, self._job.assimilation.ensemble.timeline.calendar)

    def _resume(self, checkpoint: Checkpoint) -> None:
        self._history.catch_up(checkpoint)
        folder, last = self._folder, self._job.assimilation.windows[checkpoint.finished - 1].time
        state = folder.path / names.RESTART / self._stamp(last)
        try:
            self._stepper.load(state, last)
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            cause = f"the restart state is missing or damaged ({error})"
            raise InputError(
                state, cause, "Restore it, or start afresh with `--overwrite`."
            ) from error
        unfinished = [
            path
            for group in names.GROUPS
            for path in folder.files(group)
            # The smoother's files are named for the time before their analysis.
            if order_of(path.stem) > order_of(state.name)
            or (group == "smoother" and path.stem == state.name)
        ]
        stale = [path for path in folder.states() if path != state]
        self._publisher.outdate(
            [*unfinished, *stale, folder.path / names.SUMMARY, folder.path / names.REPORT]
        )

    def add(self, outcome: Outcome) -> None:
        outcome = self.summary.watching(outcome)
        if self._times_per_file > 1:
            outcome = replace(
                outcome, analysis=replace(outcome.analysis, tiles=list(outcome.analysis.tiles))
            )
        self._history.add(outcome.analysis.window)
        self._pending.append(outcome)
        if len(self._pending) == self._times_per_file:
            self.flush()

    def flush(self) -> None:
        """Publish the finished windows that are still only in memory."""
        outcomes, self._pending = self._pending, []
        if not outcomes:
            return
        assimilation, publisher = self._job.assimilation, self._publisher
        windows = {one.analysis.window.time: one.feedback for one in outcomes}
        feedback = feedback_dataset(
            windows,
            assimilation.ensemble,
            assimilation.observables,
            assimilation.names,
            self._attributes,
            ["bias"] * bool(self._job.learning.biases)
            + ["influence"] * self._job.recipe.output.influence,
        )
        write_dataset(
            feedback,
            publisher.stage(f"feedback/{self._stamp(min(windows))}.nc"),
            self._job.recipe.output.compression,
        )
        if outcomes[0].learnt:
            timeline = assimilation.timeline([one.analysis.window for one in outcomes])
            write_dataset(
                estimates_dataset(self._product, timeline, [one.learnt for one in outcomes]),
                publisher.stage(f"estimates/{self._stamp(min(windows))}.nc"),
                self._job.recipe.output.compression,
            )
        self._write("smoother", [one.smoothed for one in outcomes if one.smoothed])
        self._write("analysis", [one.analysis for one in outcomes])

        earlier_states = self._folder.states()
        state = f"{names.RESTART}/{self._stamp(max(windows))}"
        checkpoint = self._history.checkpoint(self.summary.sums())
        with writing(self._folder.path / state):
            self._stepper.save(publisher.stage(state))
            publisher.stage_json(names.CHECKPOINT, checkpoint)
            publisher.publish()
        for path in set(earlier_states) - {self._folder.path / state}:
            remove(path)

    def _write(self, group: str, estimates: Sequence[Estimate]) -> None:
        if not estimates:
            return
        storage = self._job.recipe.output
        timeline = self._job.assimilation.timeline([one.window for one in estimates])
        truth = {
            name: np.concatenate([one.truth[name] for one in estimates])
            for name in estimates[0].truth
        }
        path = self._publisher.stage(
            f"{group}/{self._stamp(estimates[0].window.time)}{SUFFIXES[storage.format]}"
        )
        write_analysis(self._product, timeline, _joined(estimates), truth, storage, path)

    def finish(self) -> dict[str, object]:
        self.flush()
        figures = self.summary.figures()
        with writing(self._folder.path / names.SUMMARY):
            self._publisher.stage_json(names.SUMMARY, figures)
            self._publisher.publish()
        return figures


def _joined(estimates: Sequence[Estimate]) -> Iterable[Tile]:
    if len(estimates) == 1:
        return estimates[0].tiles
    return (
        Tile(
            tiles[0].region,
            {
                name: FieldAnalysis.joined([tile.fields[name] for tile in tiles])
                for name in tiles[0].fields
            },
        )
        for tiles in zip(*(one.tiles for one in estimates), strict=True)
    )
