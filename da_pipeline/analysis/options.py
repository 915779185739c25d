"""The options of the filter."""

import math
from typing import Literal, Self

from pydantic import model_validator

from da_pipeline.analysis.localization import Localization
from da_pipeline.options import Count, Fraction, Number, Options, Positive, Refusal


class Inflation(Options):
    """Remedies for too little spread, applied in this order."""

    variance_factor: Positive = 1.0
    """ρ, which multiplies the background covariance at every point."""
    rtpp: Fraction = 0.0
    """Relax the analysis perturbations by this share towards the (inflated) background's."""
    rtps: Number = 0.0
    """Relax the analysis spread by this share towards the (inflated) background's."""

    @model_validator(mode="after")
    def _check_rtps(self) -> Self:
        if not 0 <= self.rtps <= 2:  # a little over 1 is in common use
            raise Refusal(f"{self.rtps:g} is not a share", "Give a number from 0 to 2.", "rtps")
        return self


class Range(Options):
    min: Number | None = None
    """The lowest value, in the field's units."""
    max: Number | None = None
    """The highest."""

    @property
    def limits(self) -> tuple[float, float]:
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.limits[0] >= self.limits[1]:
            raise Refusal("`min` is not below `max`", "Swap them.")
        return self


class Bounds(Range):
    """Limits, as in `bounds: {rain: {min: 0}}`. Members are clipped last, at every point."""

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if not self.given("min", "max"):
            raise Refusal("there is no bound here", "Give `min`, `max` or both.")
        return self


class Filter(Options):
    filter: Literal["letkf"] = "letkf"
    """The local ensemble transform Kalman filter."""
    localization: Localization = Localization()
    inflation: Inflation = Inflation()
    weights_every: Count = 1
    """Solve only at every nth point along each axis, and interpolate the weights between."""
    rotate: bool = False
    """Turn the analysis perturbations by a random rotation, which keeps mean and covariance. In a
    cycled run this stops single members from drifting away from the rest."""
    bounds: dict[str, Bounds] = {}
