"""Linear algebra on eight small symmetric matrices at once, one in each lane.

Nothing here iterates or branches on a value, which is why the lanes can run in step. Vectors are
the rows of an array and go four at a time, to hide the latency of each multiply-add, so arrays
are padded to a multiple of `GROUP` rows.
"""

from da_pipeline.arrays import Floats
from da_pipeline.kernels.compiled import inner
from da_pipeline.kernels.lanes import LaneArray, Lanes, copysign, splat, sqrt, where_positive

GROUP = 4

# Eigenvalues are at least 1, so a row whose square sum is below this needs no reflection.
_NEGLIGIBLE = 1e-80


@inner
def tridiagonalise(matrix: LaneArray, size: int, bands: LaneArray, work: LaneArray) -> None:
    """Reduce the lower triangle A to T = QᵀAQ by Householder reflections I − uuᵀ.

    `bands[0, i]` gets T[i, i] and `bands[1, i]` gets T[i, i−1]. Row i of `matrix` keeps its u,
    followed by a zero.
    """
    for i in range(size - 1, 0, -1):
        squares = splat(0.0)
        for k in range(i):
            squares += matrix[i, k] * matrix[i, k]
        last = matrix[i, i - 1]
        norm = copysign(sqrt(squares), last)
        scale = where_positive(squares - _NEGLIGIBLE, 1.0 / sqrt(squares + norm * last))
        bands[0, i], matrix[i, i] = matrix[i, i], splat(0.0)
        bands[1, i] = 0.0 - norm
        matrix[i, i - 1] = last + norm
        for k in range(i):
            matrix[i, k] = matrix[i, k] * scale
        _reflect_both_sides(matrix, i, work)
    bands[0, 0], matrix[0, 0] = matrix[0, 0], splat(0.0)
    bands[1, 0] = splat(0.0)


@inner
def _reflect_both_sides(matrix: LaneArray, i: int, q: LaneArray) -> None:
    """A ← A − uqᵀ − quᵀ on the first i rows, with u in row i and q = Au − (uᵀAu/2)u."""
    odd = i % 2
    if odd:
        q[0] = matrix[0, 0] * matrix[i, 0]
    for j in range(odd, i, 2):
        u0, u1 = matrix[i, j], matrix[i, j + 1]
        sum0 = matrix[j, j] * u0 + matrix[j + 1, j] * u1
        sum1 = matrix[j + 1, j] * u0 + matrix[j + 1, j + 1] * u1
        for k in range(j):
            a0, a1, u = matrix[j, k], matrix[j + 1, k], matrix[i, k]
            sum0 += a0 * u
            sum1 += a1 * u
            q[k] = q[k] + a0 * u0 + a1 * u1
        q[j], q[j + 1] = sum0, sum1
    half = splat(0.0)
    for k in range(i):
        half += q[k] * matrix[i, k]
    half *= 0.5
    for k in range(i):
        q[k] = q[k] - half * matrix[i, k]
    if odd:
        matrix[0, 0] = matrix[0, 0] - 2.0 * matrix[i, 0] * q[0]
    for j in range(odd, i, 2):
        u0, u1, q0, q1 = matrix[i, j], matrix[i, j + 1], q[j], q[j + 1]
        for k in range(j + 1):
            u, qk = matrix[i, k], q[k]
            matrix[j, k] = matrix[j, k] - u0 * qk - q0 * u
            matrix[j + 1, k] = matrix[j + 1, k] - u1 * qk - q1 * u
        matrix[j + 1, j + 1] = matrix[j + 1, j + 1] - 2.0 * u1 * q1


@inner
def reflect(reflectors: LaneArray, size: int, vectors: LaneArray, count: int, back: bool) -> None:
    """Multiply the first `count` vectors by Qᵀ, or by Q on the way `back`."""
    for r in range(0, count, GROUP):
        # Each pass over the vectors finishes one reflection and starts the next.
        last = 0 if back else size - 1
        dot0 = dot1 = dot2 = dot3 = splat(0.0)
        for step in range(1, size + 1):
            i = min(step, size - 1) if back else size - step
            next0 = next1 = next2 = next3 = splat(0.0)
            for k in range(max(i, last)):
                u, following = reflectors[last, k], reflectors[i, k]
                x0, x1 = vectors[r, k] - u * dot0, vectors[r + 1, k] - u * dot1
                x2, x3 = vectors[r + 2, k] - u * dot2, vectors[r + 3, k] - u * dot3
                vectors[r, k], vectors[r + 1, k], vectors[r + 2, k], vectors[r + 3, k] = (
                    x0,
                    x1,
                    x2,
                    x3,
                )
                next0, next1 = next0 + following * x0, next1 + following * x1
                next2, next3 = next2 + following * x2, next3 + following * x3
            dot0, dot1, dot2, dot3, last = next0, next1, next2, next3, i


@inner
def eigenvalue_bound(bands: LaneArray, size: int) -> Lanes:
    """Gershgorin's, which on a tridiagonal matrix is within a factor of three."""
    bound = below = splat(0.0)
    for k in range(size - 1, -1, -1):
        beside = copysign(bands[1, k], splat(1.0))
        excess = bands[0, k] + beside + below - bound
        bound, below = bound + where_positive(excess, excess), beside
    return bound


@inner
def solve(bands: LaneArray, size: int, vector: LaneArray, pivots: LaneArray) -> None:
    """Replace one vector x by T⁻¹x."""
    pivots[0] = 1.0 / bands[0, 0]
    for k in range(1, size):
        multiplier = bands[1, k] * pivots[k - 1]
        pivots[k] = 1.0 / (bands[0, k] - multiplier * bands[1, k])
        vector[k] = vector[k] - multiplier * vector[k - 1]
    vector[size - 1] = vector[size - 1] * pivots[size - 1]
    for k in range(size - 2, -1, -1):
        vector[k] = (vector[k] - bands[1, k + 1] * vector[k + 1]) * pivots[k]


@inner
def factorise_shifted(
    bands: LaneArray, size: int, shifts: Floats, terms: int, factors: LaneArray
) -> None:
    """T + sⱼI = LDLᵀ: `factors[j, k]` gets 1/D[k] and L[k+1, k]."""
    for k in range(size):
        below = bands[1, k + 1] if k + 1 < size else splat(0.0)
        for j in range(terms):
            pivot = bands[0, k] + shifts[j]
            if k:
                pivot -= factors[j, k - 1, 1] * bands[1, k]
            inverse = 1.0 / pivot
            factors[j, k, 0] = inverse
            factors[j, k, 1] = below * inverse


@inner
def sum_shifted_solves(
    factors: LaneArray,
    size: int,
    weights: Floats,
    terms: int,
    vectors: LaneArray,
    count: int,
    work: LaneArray,
) -> None:
    """Replace each of the first `count` vectors x by Σⱼ wⱼ (T + sⱼI)⁻¹ x."""
    zero = splat(0.0)
    for r in range(0, count, GROUP):
        for k in range(size):
            for g in range(GROUP):
                work[k, GROUP + g] = zero
        for j in range(terms):
            y0 = y1 = y2 = y3 = multiplier = zero
            for k in range(size):
                y0 = vectors[r, k] - multiplier * y0
                y1 = vectors[r + 1, k] - multiplier * y1
                y2 = vectors[r + 2, k] - multiplier * y2
                y3 = vectors[r + 3, k] - multiplier * y3
                scale, multiplier = factors[j, k, 0] * weights[j], factors[j, k, 1]
                work[k, 0], work[k, 1] = y0 * scale, y1 * scale
                work[k, 2], work[k, 3] = y2 * scale, y3 * scale
            y0 = y1 = y2 = y3 = zero
            for k in range(size - 1, -1, -1):
                multiplier = factors[j, k, 1]
                y0 = work[k, 0] - multiplier * y0
                y1 = work[k, 1] - multiplier * y1
                y2 = work[k, 2] - multiplier * y2
                y3 = work[k, 3] - multiplier * y3
                work[k, 4], work[k, 5] = work[k, 4] + y0, work[k, 5] + y1
                work[k, 6], work[k, 7] = work[k, 6] + y2, work[k, 7] + y3
        for k in range(size):
            for g in range(GROUP):
                vectors[r + g, k] = work[k, GROUP + g]


@inner
def dot_products(
    left: LaneArray, n_left: int, right: LaneArray, n_right: int, size: int, out: LaneArray
) -> None:
    """out[i, j] = left[i] · right[j], over the first `size` entries."""
    for i in range(0, n_left, 2):
        for j in range(0, n_right, GROUP):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for k in range(size):
                a, b = left[i, k], left[i + 1, k]
                r0, r1, r2, r3 = right[j, k], right[j + 1, k], right[j + 2, k], right[j + 3, k]
                a0, a1, a2, a3 = a0 + a * r0, a1 + a * r1, a2 + a * r2, a3 + a * r3
                b0, b1, b2, b3 = b0 + b * r0, b1 + b * r1, b2 + b * r2, b3 + b * r3
            out[i, j], out[i, j + 1], out[i, j + 2], out[i, j + 3] = a0, a1, a2, a3
            out[i + 1, j], out[i + 1, j + 1], out[i + 1, j + 2], out[i + 1, j + 3] = b0, b1, b2, b3
