"""Which observations reach a point, and with what taper.

Observations sit in a tree of bounding boxes. Each box knows the longest reach within it, so
sources with different cutoffs share one search.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from da_pipeline.arrays import Booleans, Floats, Integers
from da_pipeline.kernels.compiled import compiled, inner
from da_pipeline.kernels.lanes import (
    WIDTH,
    Lanes,
    append_where,
    load,
    nearest_whole,
    splat,
    where_positive,
)
from da_pipeline.kernels.tapers import EDGE, GASPARI_COHN, gaspari_cohn, taper

_LEAF_SIZE = 32
_LANE_NUMBERS = np.arange(float(WIDTH))[None]
# asin(x)/x as a series in x², highest first. It is exact to rounding for x up to 1/2.
_ASIN = np.array([math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in range(23, -1, -1)])
NO_SHAPES, NO_DISTANCES = np.zeros((0, 2, 1)), np.zeros((0, 0))
POINT_SPACING, UNREACHABLE = 2.0**40, 1e30  # beyond any finite cutoff


class Metric(NamedTuple):
    """How far apart two positions of three coordinates are.

    A channel takes up a `share` of each circle of latitude, and its positions lie on circles that
    are smaller by that share. That brings no two of them further apart, so the search can use
    straight lines, and only what it finds is measured on the sphere.

    In a network, point n lies at n × `POINT_SPACING` along the first axis.
    """

    radius: float  # of the sphere that they lie on, or 0 in flat space
    periods: tuple[float, float, float]  # 0 along an axis that does not wrap
    share: float = 1.0
    distances: Floats = NO_DISTANCES  # between every two points of a network

    def straight_reach(self, cutoffs: Any) -> Floats:
        """Give each cutoff as a straight-line distance between positions, erring long."""
        if len(self.distances):
            return np.full(np.shape(cutoffs), np.inf)
        if self.radius:
            half_angle = np.minimum(cutoffs / (2 * self.radius), np.pi / 2)
            cutoffs = 2 * self.radius * np.sin(half_angle)
        return cutoffs * EDGE**2


class Footprints(NamedTuple):
    """Where observations are and how far each one acts. An infinite cutoff tapers nothing."""

    positions: Floats  # (observation, 3)
    heights: Floats  # NaN for an observation of the whole column
    cutoffs: Floats
    vertical_cutoffs: Floats
    tapers: Integers
    mapped: Floats  # what a map of cutoffs says at the observation's own place, or infinity
    ranks: Integers  # settles ties under a cap, the same way in every chunk
    shape_of: Integers  # into `shapes`, or −1 for an observation at one height
    shapes: Floats  # (shape, 2, level): heights, and the observation's strength at each, up to 1

    @classmethod
    def of_points(cls, positions: Floats, cutoff: float) -> "Footprints":
        """With a Gaspari–Cohn taper, and none in the vertical."""
        count = len(positions)
        heights, cutoffs, endless = (np.full(count, one, float) for one in (np.nan, cutoff, np.inf))
        codes = np.full(count, GASPARI_COHN)
        return cls(
            positions,
            heights,
            cutoffs,
            endless,
            codes,
            endless,
            np.arange(count),
            np.full(count, -1),
            NO_SHAPES,
        )

    def take(self, index: Integers | Booleans) -> "Footprints":
        columns: list[Any] = [column[index] for column in self[:-1]]
        return Footprints._make([*columns, self.shapes])

    @classmethod
    def join(cls, parts: Sequence["Footprints"]) -> "Footprints":
        """Put the parts end to end, with only the shapes that they use."""
        columns = [np.concatenate(column) for column in zip(*(p[:-1] for p in parts), strict=True)]
        shapes = [part.shapes[part.shape_of[part.shape_of >= 0]] for part in parts]
        width = max(own.shape[2] for own in shapes)
        padded = [np.pad(own, [(0, 0), (0, 0), (0, width - own.shape[2])]) for own in shapes]
        is_shaped = columns[-1] >= 0
        columns[-1] = np.where(is_shaped, is_shaped.cumsum() - 1, -1)
        return cls._make([*columns, np.concatenate(padded)])


class Tree(NamedTuple):
    """Node n has children 2n+1 and 2n+2."""

    spans: Integers  # (node, 2): first and past-the-last observation
    boxes: Floats  # (node, 7): centre, half-widths, longest squared reach
    columns: Floats  # (5, observation + WIDTH): the positions, squared reach, and 1/cutoff
    is_usual: bool  # whether every taper is Gaspari–Cohn's, and no arc is long


class Neighbours(NamedTuple):
    """Room for the observations that reach one place."""

    which: Integers
    taper: Floats
    distance: Floats  # as a fraction of the cutoff

    @classmethod
    def room_for(cls, count: int) -> "Neighbours":
        return cls(np.empty(count + 1, np.int64), np.empty(count + 1), np.empty(count + 1))


def may_reach(footprints: Footprints, points: Floats, metric: Metric) -> Integers:
    """The observations that reach the bounding box of `points`."""
    low, high = np.fmin.reduce(points), np.fmax.reduce(points)
    longest = metric.straight_reach(footprints.cutoffs.max(initial=0))
    near, squares = np.arange(len(footprints.positions)), np.zeros(len(footprints.positions))
    for axis in np.argsort(high - low):  # the narrowest rules out the most
        offsets = footprints.positions[near, axis] - (low + high)[axis] / 2
        if period := metric.periods[axis]:
            offsets -= period * np.rint(offsets / period)
        squares += np.maximum(np.abs(offsets) - (high - low)[axis] / 2 * EDGE, 0) ** 2
        is_near = squares <= longest**2
        near, squares = near[is_near], squares[is_near]
    return near[squares <= metric.straight_reach(footprints.cutoffs[near]) ** 2]


def spatial_order(positions: Floats) -> Integers:
    """An order in which every half, quarter, eighth… is compact in space."""
    if len(positions) <= _LEAF_SIZE:
        return np.arange(len(positions))
    return np.asarray(cKDTree(positions, leafsize=_LEAF_SIZE // 2).indices, np.int64)


def in_reach(footprints: Footprints, points: Floats, metric: Metric) -> Integers:
    """Those that `may_reach` the points, in `spatial_order`."""
    nearby = may_reach(footprints, points, metric)
    return nearby[spatial_order(footprints.positions[nearby])]


def build_tree(footprints: Footprints, metric: Metric) -> Tree:
    """Any order of observations gives a correct tree; `spatial_order` gives a fast one."""
    count = len(footprints.positions)
    nodes = 2 ** (max(count // _LEAF_SIZE, 1).bit_length()) - 1
    squared_reaches = metric.straight_reach(footprints.cutoffs) ** 2
    columns = np.zeros((5, count + WIDTH))
    columns[:3, :count], columns[3, :count], columns[4, :count] = (
        footprints.positions.T,
        squared_reaches,
        1 / footprints.cutoffs,
    )
    is_short = not metric.radius or squared_reaches.max(initial=0) <= metric.radius**2
    is_usual = bool(
        is_short
        and not len(metric.distances)
        and metric.share == 1
        and (footprints.tapers == GASPARI_COHN).all()
    )
    tree = Tree(np.zeros((nodes, 2), np.int64), np.zeros((nodes, 7)), columns, is_usual)
    if count:
        _fill_tree(tree, footprints.positions)
    return tree


@compiled
def _fill_tree(tree: Tree, positions: Floats) -> None:
    spans, boxes, squared_reaches = tree.spans, tree.boxes, tree.columns[3]
    spans[0, 1] = len(positions)
    for node in range(len(spans)):
        start, stop = spans[node, 0], spans[node, 1]
        if 2 * node + 2 < len(spans):
            middle = (start + stop) // 2
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = start, middle
            spans[2 * node + 2, 0], spans[2 * node + 2, 1] = middle, stop
        for axis in range(3):
            low = high = positions[start, axis]
            for i in range(start, stop):
                low, high = min(low, positions[i, axis]), max(high, positions[i, axis])
            boxes[node, axis], boxes[node, 3 + axis] = (low + high) / 2, (high - low) / 2 * EDGE
        for i in range(start, stop):
            boxes[node, 6] = max(boxes[node, 6], squared_reaches[i])


@inner
def _gap(offset: float, period: float, half_width: float) -> float:
    if period:
        offset -= period * np.rint(offset * (1 / period))
    return max(abs(offset) - half_width, 0.0)


@inner
def _wrapped(offsets: Lanes, period: float) -> Lanes:
    return offsets - period * nearest_whole(offsets * (1 / period)) if period else offsets


@inner
def find_horizontal(
    tree: Tree, footprints: Footprints, metric: Metric, point: Floats, found: Neighbours
) -> int:
    """Fill `found` with the observations that reach `point`, and return how many there are."""
    spans, boxes, columns, _ = tree
    x, y, z = point[0], point[1], point[2]
    period_x, period_y, period_z = metric.periods
    count = node = 0
    while True:
        dx = _gap(x - boxes[node, 0], period_x, boxes[node, 3])
        dy = _gap(y - boxes[node, 1], period_y, boxes[node, 4])
        dz = _gap(z - boxes[node, 2], period_z, boxes[node, 5])
        if dx * dx + dy * dy + dz * dz <= boxes[node, 6]:
            if 2 * node + 2 < len(spans):
                node = 2 * node + 1
                continue
            stop = spans[node, 1]
            for i in range(spans[node, 0], stop, WIDTH):
                across = _wrapped(x - load(columns, 0, i), period_x)
                along = _wrapped(y - load(columns, 1, i), period_y)
                up = _wrapped(z - load(columns, 2, i), period_z)
                squared = across * across + along * along + up * up
                # Lanes past the end of the leaf get a reach of −1.
                in_leaf = float(stop - i) - load(_LANE_NUMBERS, 0, 0)
                reach = where_positive(in_leaf, load(columns, 3, i)) - where_positive(
                    0.5 - in_leaf, splat(1.0)
                )
                count = append_where(
                    reach - squared, squared, i, found.distance, found.which, count
                )
        while node and node % 2 == 0:
            node = (node - 1) // 2
        if node == 0:
            break
        node += 1
    if metric.share < 1 or len(metric.distances):
        _measure_again(footprints.positions, metric, point, found, count)
    _taper_horizontally(tree, footprints, metric.radius, found, count)
    return count


@inner
def _measure_again(
    positions: Floats, metric: Metric, point: Floats, found: Neighbours, count: int
) -> None:
    """Replace the squared distances by those along a network, or the chords of a channel."""
    for n in range(count):
        other = positions[found.which[n]]
        if len(metric.distances):
            row, column = int(point[0] / POINT_SPACING), int(other[0] / POINT_SPACING)
            found.distance[n] = metric.distances[row, column] ** 2
            continue
        own, far = math.hypot(point[0], point[1]), math.hypot(other[0], other[1])
        across = point[0] * other[1] - point[1] * other[0]
        angle = math.atan2(across, point[0] * other[0] + point[1] * other[1]) * metric.share
        level = (own - far) ** 2 + 4 * own * far * math.sin(angle / 2) ** 2
        found.distance[n] = level / metric.share**2 + (point[2] - other[2]) ** 2


@inner
def _taper_horizontally(
    tree: Tree, footprints: Footprints, radius: float, found: Neighbours, count: int
) -> None:
    """Turn squared straight distances into fractions of the cutoff, and tapers."""
    which, tapers, distances = found
    for n in range(count):
        tapers[n] = tree.columns[4, np.uint64(which[n])]
    if not tree.is_usual:
        for n in range(count):
            distance = math.sqrt(distances[n])
            if radius:
                distance = 2 * radius * math.asin(min(distance / (2 * radius), 1.0))
            distances[n] = distance * tapers[n]
            tapers[n] = taper(footprints.tapers[which[n]], distances[n])
        return
    # With no calls and no branches, these loops become vector instructions.
    if radius:
        for n in range(count):
            squared, series = distances[n] * (0.25 / radius**2), 0.0
            for term in range(len(_ASIN)):
                series = series * squared + _ASIN[term]
            tapers[n] *= series
    for n in range(count):
        distances[n] = math.sqrt(distances[n]) * tapers[n]
        tapers[n] = gaspari_cohn(distances[n])


@inner
def shorten(footprints: Footprints, found: Neighbours, count: int, cutoff: float) -> None:
    """Taper by the point's own `cutoff`, wherever that is shorter than an observation's."""
    for n in range(count if cutoff < math.inf else 0):
        i = found.which[n]
        if cutoff < footprints.cutoffs[i]:
            found.distance[n] *= footprints.cutoffs[i] / cutoff
            found.taper[n] = taper(footprints.tapers[i], found.distance[n])


@inner
def _shaped_taper(footprints: Footprints, i: int, height: float) -> float:
    """The largest, over its levels, of the observation's strength times the taper from there."""
    shapes, shape, largest = footprints.shapes, footprints.shape_of[i], 0.0
    for k in range(shapes.shape[2]):
        if shapes[shape, 1, k] > largest:
            fraction = abs(height - shapes[shape, 0, k]) / footprints.vertical_cutoffs[i]
            largest = max(largest, shapes[shape, 1, k] * taper(footprints.tapers[i], fraction))
    return largest


@inner
def taper_vertically(
    footprints: Footprints, column: Neighbours, count: int, height: float, found: Neighbours
) -> int:
    """Fill `found` with those of the column's observations that reach `height`."""
    kept = 0
    for n in range(count):
        i = column.which[n]
        weight, distance = column.taper[n], column.distance[n]
        fraction = abs(height - footprints.heights[i]) / footprints.vertical_cutoffs[i]
        if footprints.shape_of[i] >= 0 and not math.isnan(height):
            weight *= _shaped_taper(footprints, i, height)
        elif fraction > 0:  # false for NaN: one of the two stands for the whole column
            weight *= taper(footprints.tapers[i], fraction)
            distance += fraction
        if weight > 0:
            found.which[kept], found.taper[kept], found.distance[kept] = i, weight, distance
            kept += 1
    return kept


@inner
def _outranks(found: Neighbours, ranks: Integers, a: int, b: int) -> bool:
    if found.taper[a] != found.taper[b]:
        return found.taper[a] > found.taper[b]
    if found.distance[a] != found.distance[b]:
        return found.distance[a] < found.distance[b]
    return ranks[found.which[a]] < ranks[found.which[b]]


@inner
def _swap(found: Neighbours, a: int, b: int) -> None:
    found.which[a], found.which[b] = found.which[b], found.which[a]
    found.taper[a], found.taper[b] = found.taper[b], found.taper[a]
    found.distance[a], found.distance[b] = found.distance[b], found.distance[a]


@inner
def keep_strongest(found: Neighbours, count: int, ranks: Integers, limit: int) -> None:
    """Move the `limit` largest tapers to the front (quickselect): ties go to the nearest."""
    low, high = 0, count - 1
    while low < high:
        _swap(found, (low + high) // 2, high)
        split = low
        for n in range(low, high):
            if _outranks(found, ranks, n, high):
                _swap(found, n, split)
                split += 1
        _swap(found, split, high)
        if split < limit:
            low = split + 1
        else:
            high = split - 1
