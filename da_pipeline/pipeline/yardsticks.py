"""Cycling the yardsticks of a twin experiment, beside the filter and apart from it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from da_pipeline.arrays import Floats
from da_pipeline.baselines.methods import Belief, Cost, Method, NotLinear, belief_of, kalman
from da_pipeline.baselines.options import Yardstick
from da_pipeline.baselines.problem import ForecastProblem, NotRepeatable, Response
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.libraries import sample_values
from da_pipeline.errors import SettingError
from da_pipeline.estimation.protocol import Estimated
from da_pipeline.files.locations import Library
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute
from da_pipeline.models.forecaster import Forecaster
from da_pipeline.models.protocol import Arrays, ModelState
from da_pipeline.observations.correlation import correlation_power
from da_pipeline.observations.table import Status, Table
from da_pipeline.pipeline.assimilation import Assimilation
from da_pipeline.pipeline.libraries import Libraries

_LARGEST_STATE = 500
_CLIMATE = Library(from_model=1000)


def set_up_yardsticks(chosen: Sequence[Yardstick], libraries: Libraries) -> list[Method]:
    fields, methods = libraries.sample_files.like.fields, []
    size = sum(len(one.levels) * one.grid.size for one in fields.values())
    if chosen and size > _LARGEST_STATE:
        cause = (
            f"their matrices suit a state of up to {_LARGEST_STATE} numbers, and this has {size:,}"
        )
        raise SettingError("twin.yardsticks", cause, "Use a smaller model, or `analysis.hybrid`.")
    for number, options in enumerate(chosen):
        key, samples = f"twin.yardsticks.{number}", None
        if options.method.endswith("var"):
            if not (options.static or (libraries.model and libraries.model.name)):
                raise SettingError(
                    f"{key}.static", "this model has no known climate", "Give `files`."
                )
            states = libraries.whole(options.static or _CLIMATE, f"{key}.static", fields)
            samples = partial(_sample_vectors, states, list(fields))
        methods.append(Method(options, key, samples))
    return methods


def _sample_vectors(states: Ensemble, names: Sequence[str]) -> Floats:
    return _vectors(compute(*(sample_values(states, name) for name in names)))


def _vectors(fields: Sequence[np.ndarray]) -> Floats:
    """(member, number), with zeros for what is missing."""
    return np.nan_to_num(np.hstack([one.reshape(len(one), -1) for one in fields]).astype(float))


@dataclass(frozen=True)
class _Track:
    """A method's belief at the start of the windows that it is still fitting."""

    start: ModelState  # of one member, whose fields are the mean
    root: Floats
    ends: Sequence[int] = ()  # those windows' analysis times
    tables: Sequence[Table] = ()


class Yardsticks:
    def __init__(
        self, methods: Sequence[Method], assimilation: Assimilation, forecaster: Forecaster
    ) -> None:
        self._methods, self._assimilation, self._forecaster = methods, assimilation, forecaster
        self._like = replace(assimilation.ensemble, chunks={})
        self._tracks: Mapping[str, _Track] = {}

    def step(
        self, window: Window, table: Table, members: ModelState, truth: ModelState
    ) -> list[Estimated]:
        """`members` are where the filter's forecast for this window starts."""
        tracks: dict[str, _Track] = {}
        learnt: list[Estimated] = []
        for method in self._methods:
            name = method.options.method
            track = self._tracks.get(name) or self._first_track(members)
            track = replace(track, ends=[*track.ends, window.time], tables=[*track.tables, table])
            try:
                tracks[name], analysis = self._analysed(method, track, window)
            except NotLinear:
                raise SettingError(
                    method.key, "the model or H is not linear", "Use `ekf`."
                ) from None
            except NotRepeatable:
                cause = "the model has noise of its own, so its forecasts have no derivatives"
                raise SettingError(
                    method.key, cause, "Give the noise to `twin.model` alone."
                ) from None
            learnt += self._learnt(name, self._fields(analysis[None], track.start), truth)
        self._tracks = tracks
        return learnt

    def _vectors(self, fields: Arrays) -> Floats:
        return _vectors([fields[name] for name in self._like.fields])

    def _fields(self, vectors: Floats, like: ModelState) -> Arrays:
        fields, start = {}, 0
        for name in self._like.fields:
            own = like.fields[name][0]
            values = vectors[:, start : (start := start + own.size)].reshape(-1, *own.shape)
            fields[name] = np.where(np.isnan(own), np.nan, values).astype(own.dtype)
        return fields

    def _states(self, vectors: Floats, like: ModelState) -> ModelState:
        count = len(vectors)
        labels = [f"yardstick-{number}" for number in range(count)]
        return ModelState(like.time, labels, self._fields(vectors, like), [like.rest[0]] * count)

    def _first_track(self, members: ModelState) -> _Track:
        belief = belief_of(self._vectors(members.fields))
        # A small ensemble spans too few directions, and a Kalman filter never gains any.
        is_short = len(members.labels) <= len(belief.mean)
        root = np.diag(np.linalg.norm(belief.root, axis=0)) if is_short else belief.root
        return _Track(self._states(belief.mean[None], members), root)

    def _analysed(self, method: Method, track: _Track, window: Window) -> tuple[_Track, Floats]:
        options, start = method.options, track.start
        if options.method == "3dvar":
            start = self._forecaster.through(start, window).state
        problem = self._problem(start, track, window, options.method == "3dvar")
        mean = self._vectors(start.fields)[0]
        if options.method.endswith("kf"):
            prior = Belief(mean, track.root)
            analysis, root = kalman(problem, prior, options.variance_factor, options.method == "kf")
            return _Track(self._moved(start, window.time, analysis), root), analysis
        best, found = Cost(problem, Belief(mean, method.static_root)).minimised()
        if len(track.ends) < options.windows:
            return replace(track, start=self._states(best[None], start)), found.last
        start = self._moved(start, track.ends[0], found.first)
        return _Track(start, track.root, track.ends[1:], track.tables[1:]), found.last

    def _moved(self, start: ModelState, time: int, vector: Floats) -> ModelState:
        """At a later time, with these fields. Whatever else the model needs is forecast."""
        if start.rest[0] is not None and time > start.time:
            _, start = self._forecaster.advance(start, np.array([time]))
        return self._states(vector[None], replace(start, time=time))

    def _problem(
        self, start: ModelState, track: _Track, window: Window, is_3d: bool
    ) -> ForecastProblem:
        assimilation, table = self._assimilation, Table.join(track.tables)
        table = table.take(table.status == Status.assimilated)
        correlations = assimilation.analyser.correlations
        whitening = (
            correlation_power(table, correlations, -0.5) if correlations and len(table) else None
        )

        def respond(vectors: Floats) -> Response:
            states = self._states(vectors, start)
            if is_3d:
                ensemble, first, last = states.as_ensemble(self._like), vectors, vectors
            else:
                run = self._forecaster.through(states, window, track.ends)
                ensemble = run.as_ensemble(self._like)
                index = np.searchsorted(run.times, track.ends[0])
                first = self._vectors({name: one[:, index] for name, one in run.fields.items()})
                last = self._vectors(run.state.fields)
            misfits = (assimilation.h(ensemble, table).members - table.value) / table.error_std
            misfits = np.where(np.isfinite(misfits).all(axis=0), misfits, 0)
            return Response(first, last, misfits if whitening is None else misfits @ whitening)

        return ForecastProblem(
            respond, max(np.finfo(one.dtype).eps for one in self._like.fields.values())
        )

    def _learnt(self, method: str, fields: Arrays, truth: ModelState) -> Iterator[Estimated]:
        for name, field in self._like.fields.items():
            errors = (fields[name] - truth.fields[name])[0].astype(float)
            weights = np.isfinite(errors) * field.grid.areas
            rmse = np.sqrt(np.nansum(weights * errors**2) / weights.sum())
            words = f"error of the analysis of {name} by {method}"
            yield Estimated(f"{name}_rmse_{method}", words, rmse, field.units)

    def save(self, folder: Path) -> None:
        for name, track in self._tracks.items():
            self._forecaster.save(track.start, folder / name)
            columns = {
                f"{number} {key}": one.astype(str) if one.dtype == object else one
                for number, table in enumerate(track.tables)
                for key, one in vars(table).items()
            }
            np.savez(
                folder / name / "track.npz",
                time=track.start.time,
                root=track.root,
                ends=track.ends,
                **columns,
            )

    def load(self, folder: Path) -> None:
        names = [one.options.method for one in self._methods]
        self._tracks = {name: self._loaded(folder / name) for name in names}

    def _loaded(self, folder: Path) -> _Track:
        with np.load(folder / "track.npz") as file:
            saved = {
                key: one.astype(object) if one.dtype.kind == "U" else one
                for key, one in file.items()
            }
        ends = saved["ends"].tolist()
        tables = [
            Table(
                **{
                    key.split()[1].replace("stand", "scaled_height"): one
                    for key, one in saved.items()
                    if key.startswith(f"{number} ")
                }
            )
            for number in range(len(ends))
        ]
        start = self._forecaster.load(int(saved["time"]), ["yardstick-0"], folder)
        return _Track(start, saved["root"], ends, tables)
