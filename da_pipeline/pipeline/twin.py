"""Twin experiments: a known truth, and noisy observations of it."""

from dataclasses import replace

import dask
import numpy as np

from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.opening import find_member
from da_pipeline.errors import SettingError
from da_pipeline.observations.interpolation import observe
from da_pipeline.observations.table import Table
from da_pipeline.recipe.model import Twin


def split_truth(ensemble: Ensemble, twin: Twin) -> tuple[Ensemble, Ensemble]:
    """The background without the truth's member, and the truth as an ensemble of one."""
    key = "twin.truth_member"
    truth = find_member(twin.truth_member, list(ensemble.labels), key)
    others = ensemble.members[ensemble.members != truth]
    if len(others) < 2:
        raise SettingError(key, "it leaves fewer than two members", "Use a larger ensemble.")
    return ensemble.with_members(others), ensemble.with_members(np.array([truth]))


def simulate(network: Table, time: int, truth: Ensemble, random: np.random.Generator) -> Table:
    table = replace(network, time=np.full(len(network), time))
    lazy = observe(table, truth.fields, truth.timeline, 1, truth.values)
    (observed,) = dask.compute(lazy, traverse=False)
    noise = random.normal(size=len(table)) * table.error_std
    return replace(observed.table, value=observed.members[0] + noise)
