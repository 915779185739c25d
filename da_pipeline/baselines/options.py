"""The options of a yardstick."""

from typing import Literal, Self

from pydantic import model_validator

from da_pipeline.files.locations import Library
from da_pipeline.options import Count, Options, Positive, Refusal

_KEYS = {
    "kf": ("variance_factor",),
    "ekf": ("variance_factor",),
    "3dvar": ("static", "scale"),
    "4dvar": ("static", "scale", "windows"),
}


class Yardstick(Options):
    """Other methods that cycle beside the filter, on the same observations. Each starts from the
    members' mean. None is localised."""

    method: Literal["kf", "ekf", "3dvar", "4dvar"]
    """The Kalman filter, which needs a linear model and H; the extended one; 3D-Var; and
    strong-constraint 4D-Var."""
    variance_factor: Positive = 1.0
    """For the Kalman filters: what the covariance is multiplied by in each cycle."""
    static: Library | None = None
    """For 3D-Var and 4D-Var: the states whose covariance is B. Default: 1,000 `from_model`."""
    scale: Positive = 0.02
    """What that covariance is multiplied by."""
    windows: Count = 1
    """For 4D-Var: it fits one trajectory to this many windows, and slides on by one."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in {key for keys in _KEYS.values() for key in keys} - set(_KEYS[self.method]):
            if self.differs_from_default(key):
                raise Refusal(f"`{self.method}` has no use for it", "Remove the key.", key)
        return self
