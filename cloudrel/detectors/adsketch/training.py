"""Turns the clusters of one series' history into its sketch."""

from __future__ import annotations

import numpy as np

from cloudrel.detectors.adsketch.discovery import means_by, pool, sums_by
from cloudrel.detectors.adsketch.joins import cross_join
from cloudrel.detectors.adsketch.sketch import (
    ABNORMAL_LIMIT,
    LARGEST_RADIUS,
    MARGIN,
    MAX_SERIES,
    NORMAL_LIMIT,
    SIZE_LIMIT,
    Sketch,
    count_episodes,
    link,
    new_patterns,
    width,
    worth_keeping,
)

_FOLDS = 8
_LEAST_DISTANCE = 0.05  # in spreads; a constant series has no distances of its own
_RARE_EPISODES, _RARE_SHARE = 3, 0.02  # A cluster below both is no habit of the series.


def train_sketch(
    steps: np.ndarray,
    shapes: np.ndarray,
    clusters: tuple[np.ndarray, np.ndarray],
    dismissed: np.ndarray,
    percentile: float,
    first_number: int,
) -> tuple[Sketch, np.ndarray]:
    """The sketch, and each subsequence's novelty to patterns that were averaged without it.

    `clusters` is each subsequence's cluster, and whether it is an anomaly candidate.
    """
    labels, candidate = clusters
    abnormal = _abnormal_clusters(steps, shapes, labels, candidate, dismissed)
    merged = pool(means_by(labels, shapes), abnormal, NORMAL_LIMIT, ABNORMAL_LIMIT)[labels]
    is_normal = ~abnormal[labels]
    patterns = _summarise(steps, shapes, merged)
    patterns["abnormal"][merged] = ~is_normal
    patterns["number"] = patterns["group"] = first_number + MAX_SERIES * np.arange(len(patterns))

    distance, nearest = _held_out(shapes, merged, is_normal)
    typical = max(float(np.median(distance)), float(distance[is_normal].mean()) / 2, _LEAST_DISTANCE)
    relative = distance / width(patterns["radius"][nearest], typical)
    tolerance = MARGIN * max(float(np.percentile(relative[is_normal], percentile)), 1.0)
    sketch = Sketch(patterns, typical, tolerance, first_number + MAX_SERIES * len(patterns), 0)

    _link_overlaps(patterns, steps[~is_normal], merged[~is_normal])
    sketch.patterns = _without_the_harmless(sketch, patterns)
    return sketch, relative / tolerance


def inherit(sketch: Sketch, earlier: np.ndarray) -> None:
    """Take over an earlier model's abnormal patterns with their numbers, so that their labels outlive retraining."""
    normal, found = sketch.patterns[~sketch.patterns["abnormal"]], sketch.patterns[sketch.patterns["abnormal"]]
    earlier = _without_the_harmless(sketch, earlier)
    if len(earlier) and len(found):
        shapes = found["shape"].astype(float)
        found = found[cross_join(shapes, earlier["shape"].astype(float))[0] > sketch.match(shapes).distance / 2]
    earlier = worth_keeping(earlier)
    found = found[np.argsort(-found["last_seen"], kind="stable")[: ABNORMAL_LIMIT - len(earlier)]]
    sketch.patterns = np.concatenate([normal, earlier, found])


def _abnormal_clusters(
    steps: np.ndarray, shapes: np.ndarray, labels: np.ndarray, candidate: np.ndarray, dismissed: np.ndarray
) -> np.ndarray:
    clusters = _summarise(steps, shapes, labels)
    size = np.bincount(labels)
    only_candidates = np.bincount(labels, ~candidate) == 0
    # The reference is not known to be clean. An old incident in it is no candidate, but is still small and rare.
    rare = (clusters["episodes"] < _RARE_EPISODES) & (size < _RARE_SHARE * len(shapes))
    abnormal = (only_candidates | rare) & (np.bincount(labels, dismissed) == 0)
    # In a short or trending history, every cluster is rare.
    return abnormal if size[abnormal].sum() < len(shapes) / 4 else abnormal & only_candidates


def _summarise(steps: np.ndarray, shapes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    means, size = means_by(labels, shapes), np.bincount(labels)
    patterns = new_patterns(*means.shape)
    patterns["shape"], patterns["size"] = means, np.minimum(size, SIZE_LIMIT)
    squares = np.bincount(labels, np.square(shapes - means[labels]).sum(axis=1))
    patterns["radius"] = np.minimum(np.sqrt(squares / size), LARGEST_RADIUS)
    count_episodes(patterns, labels, steps)
    return patterns


def _held_out(shapes: np.ndarray, labels: np.ndarray, is_normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest normal pattern and its label, with the subsequence's own stretch left out."""
    distance, nearest = np.empty(len(shapes)), np.empty(len(shapes), np.intp)
    count = labels.max() + 1
    for fold in np.array_split(np.arange(len(shapes)), _FOLDS):
        others = is_normal.copy()
        others[fold] = False
        size = np.bincount(labels[others], minlength=count)
        left = np.flatnonzero(size)
        means = sums_by(labels[others], shapes[others], count)[left] / size[left, None]
        distance[fold], index = cross_join(shapes[fold], means)
        nearest[fold] = left[index]
    return distance, nearest


def _link_overlaps(patterns: np.ndarray, steps: np.ndarray, labels: np.ndarray) -> None:
    overlapping = np.diff(steps) < patterns["shape"].shape[1]
    for one, other in set(zip(labels[:-1][overlapping].tolist(), labels[1:][overlapping].tolist(), strict=True)):
        link(patterns, one, other)


def _without_the_harmless(sketch: Sketch, patterns: np.ndarray) -> np.ndarray:
    """A percentile finds candidates even in a clean history. One within a normal pattern's reach is no anomaly."""
    return patterns[~patterns["abnormal"] | (sketch.match(patterns["shape"].astype(float)).novelty > 1)]
