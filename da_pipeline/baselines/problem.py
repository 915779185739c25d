"""A forecast and its observations as functions of a plain vector, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from da_pipeline.arrays import Floats


class Response(NamedTuple):
    """What follows from each of some starts, which run along the first axis."""

    first: Floats  # the state at the end of the first window
    last: Floats  # and at the end of the last
    misfits: Floats  # R^(−1/2)·(H(x) − y)


class Linearised(NamedTuple):
    values: Response  # of the one start
    slopes: Response  # along each direction


class NotRepeatable(ValueError):
    """Two forecasts from the same start differ."""


@dataclass(frozen=True)
class ForecastProblem:
    respond: Callable[[Floats], Response]
    precision: float  # the rounding error of the model's numbers

    def at(self, start: Floats) -> Response:
        return Response._make(one[0] for one in self.respond(start[None]))

    def linearised(self, start: Floats, directions: Floats) -> Linearised:
        """By central differences, so that any model will do, with no adjoint."""
        size = self.precision ** (1 / 3) * (np.abs(start).max() or 1)
        lengths = np.abs(directions).max(axis=1, keepdims=True)
        steps = size / np.where(lengths > 0, lengths, 1)
        moves = np.vstack([0 * start, 0 * start, steps * directions, -steps * directions])
        found, count = self.respond(start + moves), len(directions)
        if np.abs(found.last[0] - found.last[1]).max() > 1e-3 * size:
            raise NotRepeatable
        slopes = ((one[2 : 2 + count] - one[2 + count :]) / (2 * steps) for one in found)
        return Linearised(Response._make(one[0] for one in found), Response._make(slopes))
