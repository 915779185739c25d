"""Cycling the yardsticks of a twin experiment, beside the filter and apart from it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from da_pipeline.arrays import Floats
from da_pipeline.baselines.methods import Belief, Cost, Method, NotLinear, belief_of, kalman
from da_pipeline.baselines.options import Yardstick
from da_pipeline.baselines.problem import ForecastProblem, NotRepeatable, Response
from da_pipeline.cycling.forecasts import EnsembleState, run_through
from da_pipeline.ensemble.ensemble import FIRST_TIME, Ensemble, with_times
from da_pipeline.ensemble.values import field_variable
from da_pipeline.errors import SettingError
from da_pipeline.estimation.protocol import Estimated
from da_pipeline.files.locations import Library
from da_pipeline.geometry.timeline import Timeline
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute
from da_pipeline.models.forecaster import Forecaster
from da_pipeline.models.protocol import Arrays, ModelState
from da_pipeline.observations.correlation import ErrorCorrelation, correlation_power
from da_pipeline.observations.operators.protocol import Operator
from da_pipeline.observations.table import Status, Table
from da_pipeline.window.libraries import Libraries
from da_pipeline.window.observing import h_of_table

_LARGEST_STATE = 500
FIRST_LABEL = "yardstick-0"
_CLIMATE = Library(from_model=1000)


def set_up_yardsticks(chosen: Sequence[Yardstick], libraries: Libraries) -> list[Method]:
    fields, methods = libraries.sample_files.like.fields, []
    size = sum(one.column_size * one.grid.size for one in fields.values())
    if chosen and size > _LARGEST_STATE:
        cause = (
            f"their matrices suit a state of up to {_LARGEST_STATE} numbers, and this has {size:,}"
        )
        raise SettingError("twin.yardsticks", cause, "Use a smaller model, or `analysis.hybrid`.")
    for number, options in enumerate(chosen):
        key, samples = f"twin.yardsticks.{number}", None
        if options.method.endswith("var"):
            if not (options.static or (libraries.model and libraries.model.has_dynamics)):
                raise SettingError(
                    f"{key}.static", "this model has no known climate", "Give `files`."
                )
            states = libraries.whole(options.static or _CLIMATE, f"{key}.static", fields)
            samples = partial(_sample_vectors, states, list(fields))
        methods.append(Method(options, key, samples))
    return methods


def _sample_vectors(states: Ensemble, names: Sequence[str]) -> Floats:
    return _vectors(compute(*(states.values(name, FIRST_TIME) for name in names)))


def _vectors(fields: Sequence[np.ndarray]) -> Floats:
    """(member, number), with zeros for what is missing."""
    return np.nan_to_num(np.hstack([one.reshape(len(one), -1) for one in fields]).astype(float))


@dataclass(frozen=True)
class Track:
    """A method's belief at the start of the windows that it is still fitting."""

    start: ModelState  # of one member, whose fields are the mean
    root: Floats
    ends: Sequence[int] = ()  # those windows' analysis times
    tables: Sequence[Table] = ()

    def to_dataset(self) -> xr.Dataset:
        return track_dataset(self.start.time, self.root, self.ends, self.tables)

    @classmethod
    def of_dataset(cls, dataset: xr.Dataset, start: ModelState) -> "Track":
        ends, tables = dataset["ends"].values.tolist(), []
        if ends:
            table = Table.of(
                **{str(name): own.values for name, own in dataset.items() if "obs" in own.dims}
            )
            table = replace(
                table, variable=table.variable.astype(object), station=table.station.astype(object)
            )
            tables = [table.take(dataset["window"].values == number) for number in range(len(ends))]
        return cls(start, dataset["root"].values, ends, tables)


def track_dataset(
    start: int, root: Floats, ends: Sequence[int], tables: Sequence[Table]
) -> xr.Dataset:
    """Hold all of a track but its fields, for a checkpoint."""
    dataset = xr.Dataset()
    if tables:
        table, windows = Table.join(tables), np.repeat(range(len(tables)), list(map(len, tables)))
        texts = {name: getattr(table, name).astype(str) for name in ("variable", "station")}
        dataset = table.to_dataset(window=windows, **texts)
    return dataset.assign(
        start=start, root=(("direction", "number"), root), ends=("end", np.array(ends, np.int64))
    )


@dataclass(frozen=True)
class Yardsticks:
    """Their states are tiny, so they are forecast in this process and never enter the store."""

    methods: Sequence[Method]
    forecaster: Forecaster
    like: Ensemble
    operators: Mapping[int, Operator]
    correlations: Mapping[int, ErrorCorrelation]

    def step(
        self,
        earlier: Mapping[str, Track],
        window: Window,
        table: Table,
        members: ModelState,
        truth: ModelState,
    ) -> tuple[dict[str, Track], list[Estimated]]:
        """Give each method's next track and its error. The filter starts from `members`."""
        tracks: dict[str, Track] = {}
        learnt: list[Estimated] = []
        for method in self.methods:
            name = method.options.method
            track = earlier.get(name) or self._first_track(members)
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
        return tracks, learnt

    def _vectors(self, fields: Arrays) -> Floats:
        return _vectors([fields[name] for name in self.like.fields])

    def _fields(self, vectors: Floats, like: ModelState) -> Arrays:
        fields, start = {}, 0
        for name in self.like.fields:
            own = like.fields[name][0]
            values = vectors[:, start : (start := start + own.size)].reshape(-1, *own.shape)
            fields[name] = np.where(np.isnan(own), np.nan, values).astype(own.dtype)
        return fields

    def _states(self, vectors: Floats, like: ModelState) -> ModelState:
        count = len(vectors)
        labels = [f"yardstick-{number}" for number in range(count)]
        return ModelState(like.time, labels, self._fields(vectors, like), [like.rest[0]] * count)

    def _first_track(self, members: ModelState) -> Track:
        belief = belief_of(self._vectors(members.fields))
        # A small ensemble spans too few directions, and a Kalman filter never gains any.
        is_short = len(members.labels) <= len(belief.mean)
        root = np.diag(np.linalg.norm(belief.root, axis=0)) if is_short else belief.root
        return Track(self._states(belief.mean[None], members), root)

    def _analysed(self, method: Method, track: Track, window: Window) -> tuple[Track, Floats]:
        options, start = method.options, track.start
        if options.method == "3dvar":
            start = self._through(start, window)[1]
        problem = self._problem(start, track, window, options.method == "3dvar")
        mean = self._vectors(start.fields)[0]
        if options.method.endswith("kf"):
            prior = Belief(mean, track.root)
            analysis, root = kalman(problem, prior, options.variance_factor, options.method == "kf")
            return Track(self._moved(start, window.time, analysis), root), analysis
        best, found = Cost(problem, Belief(mean, method.static_root)).minimised()
        if len(track.ends) < options.windows:
            return replace(track, start=self._states(best[None], start)), found.last
        start = self._moved(start, track.ends[0], found.first)
        return Track(start, track.root, track.ends[1:], track.tables[1:]), found.last

    def _through(
        self, start: ModelState, window: Window, stops: Sequence[int] = ()
    ) -> tuple[Ensemble, ModelState]:
        """Forecast through a window and these further times. Give the analysis time's state too."""
        times = np.union1d(self.forecaster.times(start.time, window), np.array(stops, np.int64))
        arrays = {
            name: np.empty((len(own), len(times), *own.shape[1:]), own.dtype)
            for name, own in start.fields.items()
        }
        end = run_through(
            self.forecaster, start, times, int(np.searchsorted(times, window.time)), arrays
        )
        variables = {
            name: field_variable(self.like.fields[name], own) for name, own in arrays.items()
        }
        return self.like.with_dataset(
            with_times(variables, Timeline(times, self.like.timeline.calendar))
        ), end

    def _moved(self, start: ModelState, time: int, vector: Floats) -> ModelState:
        """At a later time, with these fields. Whatever else the model needs is forecast."""
        if start.rest[0] is not None and time > start.time:
            _, start = self.forecaster.advance(start, np.array([time]))
        return self._states(vector[None], replace(start, time=time))

    def _problem(
        self, start: ModelState, track: Track, window: Window, is_3d: bool
    ) -> ForecastProblem:
        table, correlations = Table.join(track.tables), self.correlations
        table = table.take(table.status == Status.assimilated)
        whitening = (
            correlation_power(table, correlations, -0.5) if correlations and len(table) else None
        )

        def respond(vectors: Floats) -> Response:
            states = self._states(vectors, start)
            if is_3d:
                ensemble = EnsembleState.of(
                    states, self.like.fields, self.like.timeline.calendar
                ).as_ensemble(self.like)
                first, last = vectors, vectors
            else:
                ensemble, end = self._through(states, window, track.ends)
                index = np.searchsorted(ensemble.timeline.times, track.ends[:1])
                first = _vectors([ensemble.values(name, index) for name in self.like.fields])
                last = self._vectors(end.fields)
            misfits = (
                h_of_table(ensemble, table, self.operators, None).members - table.value
            ) / table.error_std
            misfits = np.where(np.isfinite(misfits).all(axis=0), misfits, 0)
            return Response(first, last, misfits if whitening is None else misfits @ whitening)

        return ForecastProblem(
            respond, max(np.finfo(one.dtype).eps for one in self.like.fields.values())
        )

    def _learnt(self, method: str, fields: Arrays, truth: ModelState) -> Iterator[Estimated]:
        for name, field in self.like.fields.items():
            errors = (fields[name] - truth.fields[name])[0].astype(float)
            weights = np.isfinite(errors) * field.grid.areas
            rmse = np.sqrt(np.nansum(weights * errors**2) / weights.sum())
            words = f"error of the analysis of {name} by {method}"
            yield Estimated(f"{name}_rmse_{method}", words, rmse, field.units)
