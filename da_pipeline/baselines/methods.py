"""The Kalman filters and the variational methods. A covariance is LᵀL, and L is its root."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Floats
from da_pipeline.baselines.options import Yardstick
from da_pipeline.baselines.problem import ForecastProblem, Response

_MOST_ITERATIONS, _SMALLEST_GAIN, _SHORTEST_STEP = 20, 1e-3, 1e-3


class NotLinear(ValueError):
    """The Kalman filter was given a model or an H that is not."""


class Belief(NamedTuple):
    mean: Floats
    root: Floats  # (direction, state)


def belief_of(samples: Floats, scale: float = 1.0) -> Belief:
    """With no more directions than the state has numbers."""
    mean = samples.mean(axis=0)
    return Belief(mean, np.linalg.qr((samples - mean) * np.sqrt(scale / (len(samples) - 1))).R)


def _hessian(slopes: Floats) -> Floats:
    return np.eye(len(slopes)) + slopes @ slopes.T


def kalman(problem: ForecastProblem, prior: Belief, factor: float, must_be_linear: bool) -> Belief:
    """From the last analysis to the next, with each observation at its own time."""
    root = np.sqrt(factor) * prior.root
    values, slopes = problem.linearised(prior.mean, root)
    if must_be_linear:
        far = problem.respond(prior.mean + 3 * root)
        for found, value, slope in zip(far, values, slopes, strict=True):
            allowed = problem.precision ** (1 / 3) * np.abs(found).max(initial=0)
            if np.abs(found - value - 3 * slope).max(initial=0) > allowed:
                raise NotLinear
    hessian = _hessian(slopes.misfits)
    weights = np.linalg.solve(hessian, -slopes.misfits @ values.misfits)
    root = np.linalg.solve(np.linalg.cholesky(hessian), slopes.last)
    return Belief(values.last + weights @ slopes.last, root)


@dataclass(frozen=True)
class Cost:
    """J(v) = ½|v|² + ½|misfits|², for the start `mean` + v·`root`."""

    problem: ForecastProblem
    background: Belief

    def start(self, control: Floats) -> Floats:
        return self.background.mean + control @ self.background.root

    def value(self, control: Floats) -> tuple[float, Response]:
        found = self.problem.at(self.start(control))
        return float(control @ control + found.misfits @ found.misfits) / 2, found

    def derivatives(self, control: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the Gauss–Newton Hessian."""
        values, slopes = self.problem.linearised(self.start(control), self.background.root)
        return control + slopes.misfits @ values.misfits, _hessian(slopes.misfits)

    def minimised(self) -> tuple[Floats, Response]:
        """The best start. A Gauss–Newton step is halved until it lowers J."""
        control = np.zeros(len(self.background.root))
        value, found = self.value(control)
        for _ in range(_MOST_ITERATIONS):
            gradient, hessian = self.derivatives(control)
            step, length = -np.linalg.solve(hessian, gradient), 1.0
            while (trial := self.value(control + length * step))[0] > value:
                if (length := length / 2) < _SHORTEST_STEP:
                    return self.start(control), found
            gain, control, (value, found) = value - trial[0], control + length * step, trial
            if gain < _SMALLEST_GAIN:
                break
        return self.start(control), found


@dataclass(frozen=True)
class Method:
    options: Yardstick
    key: str
    samples: Callable[[], Floats] | None  # (state, number): those of a static covariance

    @cached_property
    def static_root(self) -> Floats:
        assert self.samples
        return belief_of(self.samples(), self.options.scale).root
