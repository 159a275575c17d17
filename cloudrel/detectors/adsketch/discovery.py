"""Algorithm 1: groups one series' subsequences into patterns, and tells the abnormal ones from the normal."""

from __future__ import annotations

import warnings

import numpy as np

from cloudrel.detectors.adsketch.joins import cross_join, self_join

_REFERENCE_SIZE = 4096  # subsequences that stand in for the paper's anomaly-free series
_SUBGRAPH_LIMIT = 300  # points for affinity propagation, and a third as many candidates
_STRETCH_LENGTHS = 8  # The reference is made of stretches this many subsequences long.
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_NEIGHBOURS = 8


def discover(shapes: np.ndarray, percentile: float, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """Each subsequence's cluster, numbered from 0, and whether it is an anomaly candidate."""
    subgraph, isolated = _subgraphs(shapes, percentile, max(round(_REFERENCE_SIZE * effort), 256))
    # Affinity propagation is quadratic, so near subgraphs are pooled first, and the candidates among themselves.
    limit = int(np.clip(_SUBGRAPH_LIMIT * effort, 60, 2000))
    pools = pool(means_by(subgraph, shapes), np.bincount(subgraph) == 1, limit, limit // 3)[subgraph]
    return _propagate_affinity(means_by(pools, shapes))[pools], isolated


def rediscover(shapes: np.ndarray, nearest: np.ndarray, is_new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same from an earlier sketch, whose patterns keep their members. What is new to it is a candidate."""
    labels = nearest.copy()
    if is_new.any():
        pools = _farthest_first(shapes[is_new], _SUBGRAPH_LIMIT // 3)
        labels[is_new] = nearest.max() + 1 + _propagate_affinity(means_by(pools, shapes[is_new]))[pools]
    return np.unique(labels, return_inverse=True)[1], is_new


def pool(points: np.ndarray, apart: np.ndarray, limit: int, apart_limit: int) -> np.ndarray:
    """Labels that put the points marked `apart` into at most `apart_limit` pools, and the others into `limit`."""
    labels = np.zeros(len(points), np.intp)
    labels[~apart] = _farthest_first(points[~apart], limit)
    labels[apart] = _farthest_first(points[apart], apart_limit) + limit
    return np.unique(labels, return_inverse=True)[1]


def usual_percentile(values: np.ndarray, percentile: float) -> float:
    """The percentile in the median one of five consecutive parts. One long incident would set that of the whole."""
    return float(np.median([np.percentile(part, percentile) for part in np.array_split(values, min(5, len(values)))]))


def sums_by(labels: np.ndarray, shapes: np.ndarray, count: int = 0) -> np.ndarray:
    return np.column_stack([np.bincount(labels, column, count) for column in shapes.T])


def means_by(labels: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    return sums_by(labels, shapes) / np.bincount(labels)[:, None]


def _subgraphs(shapes: np.ndarray, percentile: float, reference_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The connected parts of the nearest-neighbour graph without its longest edges, and its isolated nodes."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count, length = shapes.shape
    stretch = np.arange(count) // min(_STRETCH_LENGTHS * length, count // 2)
    # Multiples of the golden ratio spread the reference over the history without locking on to any season.
    in_reference = stretch * _GOLDEN_RATIO % 1 < min(0.5, reference_size / count)
    reference, rest = np.flatnonzero(in_reference), np.flatnonzero(~in_reference)
    distance, nearest = np.empty(count), np.empty(count, np.intp)
    distance[reference], nearest[reference] = self_join(shapes[reference])
    distance[rest], nearest[rest] = cross_join(shapes[rest], shapes[reference])
    linked = np.flatnonzero(distance <= usual_percentile(distance[rest], percentile))
    graph = coo_array((np.ones(len(linked)), (linked, reference[nearest[linked]])), shape=(count, count))
    subgraph = connected_components(graph, directed=False)[1]
    return subgraph, np.bincount(subgraph)[subgraph] == 1


def _farthest_first(points: np.ndarray, limit: int) -> np.ndarray:
    """Labels for at most `limit` pools, around centres picked farthest first, so that outliers stay apart."""
    labels, gaps, centre = np.zeros(len(points), np.intp), np.full(len(points), np.inf), 0
    for label in range(min(limit, len(points))):
        offsets = points - points[centre]
        distance = np.einsum("ij,ij->i", offsets, offsets)
        labels[distance < gaps] = label
        gaps = np.minimum(gaps, distance)
        centre = int(gaps.argmax())
        if gaps[centre] < 1e-12:
            break
    return labels


def _propagate_affinity(points: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist
    from sklearn.cluster import affinity_propagation

    if len(points) < 3:
        return np.arange(len(points))
    squared = cdist(points, points, "sqeuclidean")
    # The usual preference, the median similarity, leaves a seasonal series a few patterns too coarse to match.
    preference = -np.median(np.sort(squared, axis=1)[:, min(_NEIGHBOURS, len(points) - 1)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without convergence, the last exemplars still serve.
        exemplars, labels = affinity_propagation(
            -squared, preference=preference, damping=0.7, max_iter=60, convergence_iter=8, random_state=0
        )
    own = np.arange(len(points))
    chosen = np.asarray(exemplars)[labels] if len(exemplars) else own
    # Stopping early can leave an outlier with a far exemplar. By the objective it is better off as its own.
    return np.unique(np.where(squared[own, chosen] > -preference, own, chosen), return_inverse=True)[1]
