"""What the estimators share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, NamedTuple, Protocol

import numpy as np
import pydantic

from da_pipeline.analysis.feedback import Feedback
from da_pipeline.arrays import Array
from da_pipeline.geometry.fields import Field
from da_pipeline.options import Number

# All that has been learnt, as arrays by name. It is replaced and never changed, so that a window
# that fails leaves no trace in it.
Memory = Mapping[str, np.ndarray]

Growth = Annotated[Number, pydantic.Field(ge=1, le=10)]


class Estimated(NamedTuple):
    """One variable of the `estimates` product, at one time: a number, a field, or a list."""

    name: str
    long_name: str
    values: Array
    units: str | None = "1"
    like: Field | None = None  # if the values are (level, *grid)
    dim: str | None = None  # if they are a list: `realization`, or a dimension with `labels`
    labels: Sequence[str] = ()


class Estimator(Protocol):
    def learn(self, memory: Memory, feedback: Feedback) -> Memory:
        """Its own entries, after this window. At first the memory lacks them."""

    def learnt(self, memory: Memory) -> Iterator[Estimated]: ...


def smoothed(value: Array, variance: Array, seen: Array, precision: Array) -> tuple[Array, Array]:
    """One step of the scalar Kalman filter (Kalnay 2003, appendix C): new value and variance."""
    gain = variance * precision / (1 + variance * precision)
    return value + gain * (seen - value), (1 - gain) * variance
