"""The options of the filter."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from da_pipeline.analysis.cutoffs import Localization
from da_pipeline.files.locations import Library
from da_pipeline.options import Count, Fraction, Names, Number, Options, Paths, Positive, Refusal


class Inflation(Options):
    """Remedies for too little spread, applied in this order."""

    variance_factor: Positive = 1.0
    """ρ, which multiplies the background covariance at every point."""
    where: Literal["everywhere", "observed"] = "everywhere"
    """With `observed`, the factor may leave more spread than the background had only in fields that
    are observed, and within a quarter of the cutoff of an observation. So it cannot compound where
    nothing holds it down. The analysis mean is the same."""
    rtpp: Fraction = 0.0
    """Relax the analysis perturbations by this share towards the (inflated) background's."""
    rtps: Number = 0.0
    """Relax the analysis spread by this share towards the (inflated) background's."""

    @property
    def reshapes_analysis(self) -> bool:
        """Whether the analysis perturbations may be changed once the filter has made them."""
        return bool(self.rtpp or self.rtps or self.where == "observed")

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


class BoundOnSum(Options):
    """Limits on a sum over categories, as in `{over: ncat, max: 1}`. A member whose sum is beyond
    them has its terms scaled, all by one factor, about the field's `min`."""

    over: Names
    """One or more dimensions."""
    min: Number | None = None
    """The lowest sum."""
    max: Number | None = None
    """The highest. It may equal the lowest."""

    @property
    def limits(self) -> tuple[float, float]:
        return Range(min=self.min).limits[0], Range(max=self.max).limits[1]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.given("min", "max") or self.limits[0] > self.limits[1]:
            raise Refusal("it needs a `min`, a `max`, or both in that order", "Correct them.")
        return self


class Bounds(Range):
    """Limits, as in `bounds: {rain: {min: 0}}`. Members are clipped last, at every point."""

    sum: BoundOnSum | None = None

    @model_validator(mode="after")
    def _check_given(self) -> Self:
        if self.sum and self.min is None:
            raise Refusal("a bound on a sum needs a `min` for its terms", "Give it, as in min: 0.")
        if not self.given("min", "max"):
            raise Refusal("there is no bound here", "Give `min`, `max` or both.")
        return self


class Hybrid(Options):
    """A static covariance beside the members' own. It is localised as theirs is."""

    method: Literal["covariance", "gain"] = "covariance"
    """`covariance` blends the two. With `gain`, a second analysis with the static one starts from
    the filter's mean, and the members move a share of the way to it."""
    static: Library
    scale: Positive = 1.0
    """What the covariance of those states is multiplied by."""
    weight: Annotated[Fraction, Field(gt=0)] = 0.5
    """The static part's share."""


class Recentring(Options):
    """Move the analysed members together, towards an outside analysis."""

    files: Paths
    """They hold every analysis time, and some of the fields under the same names. They may be on
    another grid, from which they are interpolated as H would. Several members are averaged."""
    weight: Annotated[Fraction, Field(gt=0)] = 1.0
    """How much of the way."""


class FilterOptions(Options):
    filter: Literal["letkf", "enkf", "ensrf", "getkf"] = "letkf"
    """See [filters](filters.md)."""
    hybrid: Hybrid | None = None
    recentre: Recentring | None = None
    localization: Localization = Localization()
    inflation: Inflation = Inflation()
    weights_every: Count = 1
    """Solve only at every nth point along each axis, and interpolate the weights between."""
    rotate: bool = False
    """Turn the analysis perturbations by a random rotation, which keeps mean and covariance. In a
    cycled run this stops single members from drifting away from the rest."""
    bounds: dict[str, Bounds] = {}

    @property
    def is_blended(self) -> bool:
        return bool(self.hybrid and self.hybrid.method == "covariance")

    @property
    def is_modulated(self) -> bool:
        return self.filter == "getkf" and bool(self.localization.vertical)

    @model_validator(mode="after")
    def _check_filter(self) -> Self:
        if self.weights_every > 1 and (self.filter != "letkf" or self.hybrid):
            cause = "only the plain `letkf` is solved as weights on the members"
            raise Refusal(cause, "Remove the key.", "weights_every")
        if self.filter == "ensrf" and self.is_blended:
            cause = "`ensrf` updates its covariance as it goes, which a static one cannot be"
            raise Refusal(cause, "Use `method: gain`, or another filter.", "hybrid")
        if self.is_modulated and self.hybrid and not self.is_blended:
            cause = "the second analysis would not be localised in the vertical as `getkf` is"
            raise Refusal(cause, "Use `method: covariance`.", "hybrid.method")
        return self
