"""The same transform by singular values, for observations far more precise than the spread.

It is slower than `transform`, but never forms ZᵀZ, whose rounding would swamp the identity in
A = I + ZᵀZ. With Z = UΣVᵀ: A⁻¹Zᵀe = VΣ(I + Σ²)⁻¹Uᵀe and A^(−1/2) = I + V((I + Σ²)^(−1/2) − I)Vᵀ.
"""

import math

import numpy as np

from da_pipeline.arrays import Floats, Integers
from da_pipeline.kernels.compiled import allocating
from da_pipeline.kernels.lanes import WIDTH
from da_pipeline.kernels.transform import Workspace


@allocating
def solve_by_singular_values(
    observed: Floats,
    departures: Floats,
    index: Integers,
    weights: Floats,
    members: int,
    count: int,
    work: Workspace,
) -> None:
    """Turn `count` rows of `work.rows` into `work.result`, in the first lane only."""
    scaled = np.empty((len(index), members))
    for n in range(len(index)):
        for k in range(members):
            scaled[n, k] = math.sqrt(weights[n]) * observed[index[n], k // WIDTH, k % WIDTH]
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    rows, result = work.rows, work.result
    for k in range(members):
        result[count, k, 0] = 0.0
        for r in range(count):
            result[r, k, 0] = rows[r, k, 0]
    for j in range(len(singular)):
        if singular[j] < 1e-14 * singular[0]:  # a zero, but for rounding
            break
        eigenvalue = 1 + singular[j] ** 2
        along = 0.0
        for n in range(len(index)):
            along += left[n, j] * math.sqrt(weights[n]) * departures[index[n]]
        for k in range(members):
            result[count, k, 0] += right[j, k] * along * singular[j] / eigenvalue
        for r in range(count):
            along = 0.0
            for k in range(members):
                along += rows[r, k, 0] * right[j, k]
            for k in range(members):
                result[r, k, 0] += right[j, k] * along * (1 / math.sqrt(eigenvalue) - 1)
