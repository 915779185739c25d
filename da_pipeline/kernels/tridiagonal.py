"""Linear algebra on several small symmetric matrices at once, one in each lane.

Nothing here iterates or branches on a value, which is why the lanes can run in step. Vectors are
the rows of a matrix. Rows go four at a time, to hide the latency of each multiply-add, so every
matrix has spare rows and columns. Of a symmetric matrix, only the lower triangle and the whole
4 × 4 blocks on the diagonal are used.
"""

from da_pipeline.kernels.compiled import inner
from da_pipeline.kernels.lanes import LaneMatrix, copysign, splat, sqrt, where_positive

GROUP = 4
# The rows of `bands`. They hold T[i, i], T[i, i−1], and scratch values.
DIAGONAL, BESIDE, SCRATCH = range(3)

# Eigenvalues are at least 1, so a row whose square sum is below this needs no reflection.
_NEGLIGIBLE = 1e-80


@inner
def make_reflector(matrix: LaneMatrix, i: int, reflectors: LaneMatrix, bands: LaneMatrix) -> None:
    """Find the Householder reflection I − uuᵀ that clears row i left of its tridiagonal band.

    Row i of `reflectors` gets u, which has i entries and then zeros. The band goes to `bands`.
    """
    squares = splat(0.0)
    for k in range(i):
        squares += matrix[i, k] * matrix[i, k]
    last = matrix[i, i - 1]
    norm = copysign(sqrt(squares), last)
    scale = where_positive(squares - _NEGLIGIBLE, 1.0 / sqrt(squares + norm * last), 0.0)
    for k in range(i):
        reflectors[i, k] = matrix[i, k] * scale
    reflectors[i, i - 1] = (last + norm) * scale
    bands[DIAGONAL, i] = matrix[i, i]
    bands[BESIDE, i] = 0.0 - norm


@inner
def reflect_both_sides(
    matrix: LaneMatrix, i: int, reflectors: LaneMatrix, bands: LaneMatrix
) -> None:
    """Apply reflector i to the leading rows and columns: A ← A − uqᵀ − quᵀ, q = Au − (uᵀAu/2)u."""
    half = splat(0.0)
    for j in range(0, i, GROUP):
        u0, u1 = reflectors[i, j], reflectors[i, j + 1]
        u2, u3 = reflectors[i, j + 2], reflectors[i, j + 3]
        q0 = q1 = q2 = q3 = splat(0.0)
        for k in range(j + GROUP):
            u = reflectors[i, k]
            a0, a1, a2, a3 = matrix[j, k], matrix[j + 1, k], matrix[j + 2, k], matrix[j + 3, k]
            q0, q1, q2, q3 = q0 + a0 * u, q1 + a1 * u, q2 + a2 * u, q3 + a3 * u
            # The same entries, as the upper triangle. Those of the diagonal block are overwritten.
            bands[SCRATCH, k] = bands[SCRATCH, k] + a0 * u0 + a1 * u1 + a2 * u2 + a3 * u3
        bands[SCRATCH, j], bands[SCRATCH, j + 1] = q0, q1
        bands[SCRATCH, j + 2], bands[SCRATCH, j + 3] = q2, q3
    for k in range(i):
        half += bands[SCRATCH, k] * reflectors[i, k]
    half *= 0.5
    for k in range(i):
        bands[SCRATCH, k] -= half * reflectors[i, k]
    for j in range(0, i, GROUP):
        u0, u1 = reflectors[i, j], reflectors[i, j + 1]
        u2, u3 = reflectors[i, j + 2], reflectors[i, j + 3]
        q0, q1 = bands[SCRATCH, j], bands[SCRATCH, j + 1]
        q2, q3 = bands[SCRATCH, j + 2], bands[SCRATCH, j + 3]
        for k in range(j + GROUP):
            u, q = reflectors[i, k], bands[SCRATCH, k]
            matrix[j, k] = matrix[j, k] - u0 * q - q0 * u
            matrix[j + 1, k] = matrix[j + 1, k] - u1 * q - q1 * u
            matrix[j + 2, k] = matrix[j + 2, k] - u2 * q - q2 * u
            matrix[j + 3, k] = matrix[j + 3, k] - u3 * q - q3 * u


@inner
def reflect(vectors: LaneMatrix, r: int, reflectors: LaneMatrix, size: int, back: bool) -> None:
    """Multiply the four vectors from row r on by Qᵀ, or by Q on the way `back`.

    Q is the product of the reflectors below `size`.
    """
    # Each pass over the vectors finishes one reflection and starts the next.
    last = 0 if back else size - 1
    dot0 = dot1 = dot2 = dot3 = splat(0.0)
    for step in range(1, size + 1):
        i = (step if step < size else last) if back else size - step
        next0 = next1 = next2 = next3 = splat(0.0)
        for k in range(i if back else last):
            u, following = reflectors[last, k], reflectors[i, k]
            x0, x1 = vectors[r, k] - u * dot0, vectors[r + 1, k] - u * dot1
            x2, x3 = vectors[r + 2, k] - u * dot2, vectors[r + 3, k] - u * dot3
            vectors[r, k], vectors[r + 1, k] = x0, x1
            vectors[r + 2, k], vectors[r + 3, k] = x2, x3
            next0, next1 = next0 + following * x0, next1 + following * x1
            next2, next3 = next2 + following * x2, next3 + following * x3
        dot0, dot1, dot2, dot3, last = next0, next1, next2, next3, i


@inner
def solve(bands: LaneMatrix, size: int, vectors: LaneMatrix, r: int) -> None:
    """Replace the vector x in row r by T⁻¹x."""
    multiplier = x = splat(0.0)
    for k in range(size):
        inverse = 1.0 / (bands[DIAGONAL, k] - multiplier * bands[BESIDE, k])
        x = vectors[r, k] - multiplier * x
        multiplier = bands[BESIDE, k + 1] * inverse
        vectors[r, k], bands[SCRATCH, k] = x * inverse, multiplier
    for k in range(size - 1, -1, -1):
        x = vectors[r, k] - bands[SCRATCH, k] * x
        vectors[r, k] = x


@inner
def sum_shifted_inverses(
    bands: LaneMatrix, size: int, rule: LaneMatrix, terms: int, factors: LaneMatrix, out: LaneMatrix
) -> None:
    """Make `out` the whole symmetric matrix Σⱼ wⱼ (T + sⱼI)⁻¹, where `rule[j]` holds sⱼ and wⱼ.

    With T + sI = LDLᵀ and lₖ = −L[k+1, k], its inverse G has G[k, k] = 1/D[k] + lₖ²·G[k+1, k+1],
    and G[i, k] = lₖ·G[i, k+1] below the diagonal. The `terms` must be a multiple of four.
    """
    # Row k of `factors` holds lₖ for every term, and then w/D[k], which becomes w·G[k, k].
    for j in range(terms):
        factors[size, terms + j] = splat(0.0)
    for k in range(size):
        for j in range(terms):
            pivot = bands[DIAGONAL, k] + rule[j, 0]
            inverse = 1.0 / (pivot + factors[k - 1, j] * bands[BESIDE, k] if k else pivot)
            factors[k, j] = (0.0 - bands[BESIDE, k + 1]) * inverse
            factors[k, terms + j] = rule[j, 1] * inverse
    for i in range(size - 1, -1, -1):
        for k in range(i + 1):
            out[i, k] = splat(0.0)
        for j in range(terms):
            factors[i, terms + j] += factors[i, j] * factors[i, j] * factors[i + 1, terms + j]
            out[i, i] += factors[i, terms + j]
        for j in range(0, terms, GROUP):
            g0, g1 = factors[i, terms + j], factors[i, terms + j + 1]
            g2, g3 = factors[i, terms + j + 2], factors[i, terms + j + 3]
            for k in range(i - 1, -1, -1):
                g0, g1 = g0 * factors[k, j], g1 * factors[k, j + 1]
                g2, g3 = g2 * factors[k, j + 2], g3 * factors[k, j + 3]
                out[i, k] += (g0 + g1) + (g2 + g3)


@inner
def mirror(matrix: LaneMatrix, size: int) -> None:
    """Copy the lower triangle to the upper one."""
    for i in range(size):
        for k in range(i):
            matrix[k, i] = matrix[i, k]


@inner
def dot_products(
    left: LaneMatrix, n_left: int, right: LaneMatrix, n_right: int, size: int, out: LaneMatrix
) -> None:
    """Make out[i, j] = left[i] · right[j], over the first `size` entries."""
    for j in range(0, n_right, GROUP):
        for i in range(0, n_left, 3):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = splat(0.0)
            for k in range(size):
                a, b, c = left[i, k], left[i + 1, k], left[i + 2, k]
                r = right[j, k]
                a0, b0, c0 = a0 + a * r, b0 + b * r, c0 + c * r
                r = right[j + 1, k]
                a1, b1, c1 = a1 + a * r, b1 + b * r, c1 + c * r
                r = right[j + 2, k]
                a2, b2, c2 = a2 + a * r, b2 + b * r, c2 + c * r
                r = right[j + 3, k]
                a3, b3, c3 = a3 + a * r, b3 + b * r, c3 + c * r
            out[i, j], out[i, j + 1], out[i, j + 2], out[i, j + 3] = a0, a1, a2, a3
            out[i + 1, j], out[i + 1, j + 1], out[i + 1, j + 2], out[i + 1, j + 3] = b0, b1, b2, b3
            out[i + 2, j], out[i + 2, j + 1], out[i + 2, j + 2], out[i + 2, j + 3] = c0, c1, c2, c3
