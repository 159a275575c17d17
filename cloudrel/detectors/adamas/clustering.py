"""Metric stream clustering: sorts a service's incidents into kinds, so that one verdict can answer for a kind."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cloudrel.errors import CloudrelError, InputError
from cloudrel.expectation import expect_from_past
from cloudrel.series import Panel, SeriesKey

_FORMAT_VERSION = 1
_SHAPE_POINTS = 8
_BEFORE_STEPS = 20  # The level just before an incident is the median of this many values.

_SEED_INCIDENTS = 10  # DBSCAN clusters this many; the stream takes the rest.
_SEED_DISTANCE = 0.5  # Less than a radius, since DBSCAN chains neighbours.
_NEW_RADIUS = 1.0  # the thesis's δ
_LARGEST_RADIUS = 1.5
_SERIES_WEIGHT = 1.5  # Two incidents on different series, or in opposite directions, are about 2.1 apart.
_SIZE_WEIGHT = 1.0  # per doubling
_LENGTH_WEIGHT = 0.25  # per doubling
_SHAPE_WEIGHT = 1.5
_CODE_BITS = 128

# How far a dismissal stretches.
_LARGER = 1.5
_LONGER = 2.0
_LONGER_STEPS = 5  # The ends of an incident are uncertain by a few steps.
_NOISE = 5.0  # A move within this many times the noise is no move.


@dataclass(frozen=True)
class Move:
    """How far a series went above and below one baseline, in its own units."""

    rise: float
    fall: float
    noise: float  # the usual distance from that baseline


@dataclass(frozen=True)
class Trace:
    key: SeriesKey
    sudden: Move  # from the level just before
    unusual: Move  # from what was expected, which still sees an outage that began before the incident


@dataclass(frozen=True)
class Signature:
    """What an incident looked like, in terms that outlive any model."""

    seconds: float
    step_seconds: float
    traces: tuple[Trace, ...]  # best culprit first; none if no culprit had a value
    shape: tuple[float, ...]  # the first culprit's course, between -1 and 1

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": _FORMAT_VERSION,
            "seconds": self.seconds,
            "step_seconds": self.step_seconds,
            "traces": [
                trace.key._asdict() | {"sudden": vars(trace.sudden).copy(), "unusual": vars(trace.unusual).copy()}
                for trace in self.traces
            ],
            "shape": list(self.shape),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Signature:
        if data["format_version"] > _FORMAT_VERSION:
            raise CloudrelError(f"a stored signature has format {data['format_version']}; upgrade cloudrel to read it")
        traces = tuple(
            Trace(SeriesKey(item["component"], item["metric"]), Move(**item["sudden"]), Move(**item["unusual"]))
            for item in data["traces"]
        )
        return cls(data["seconds"], data["step_seconds"], traces, tuple(data["shape"]))


def signature(
    panel: Panel, start: int, stop: int, culprits: Sequence[SeriesKey], usual: np.ndarray | None = None
) -> Signature:
    """The signature of the incident in rows [start, stop), on its top-ranked causes and what was expected of them."""
    if not 0 <= start < stop <= len(panel):
        raise InputError(f"rows {start} to {stop} are no incident in a panel of {len(panel)} steps")
    panel = panel.select(list(dict.fromkeys(culprits)))
    usual = expect_from_past(panel, start).centre if usual is None else usual
    traces: list[Trace] = []
    shape = np.zeros(_SHAPE_POINTS)
    for key, values, centre in zip(panel.keys, panel.values.T, usual.T, strict=True):
        past, during = _present(values[:start]), _present(values[start:stop])
        if not len(during):
            continue
        if len(past):
            offsets = during - np.median(past[-_BEFORE_STEPS:])
            lag, least_noise = _BEFORE_STEPS // 2, 1e-3 * abs(float(np.median(past)))
            sudden = _move(offsets, past[lag:] - past[:-lag], least_noise)
            residual = (values - (np.median(past) if np.isnan(centre).all() else centre))[:stop]
            unusual = _move(_present(residual[start:]), _present(residual[:start]), least_noise)
        else:  # A series that first appears in the incident, like a new kind of error, moved from nothing.
            offsets = during
            sudden = unusual = _move(offsets, past, 0.0)
        if not traces and offsets.any():
            shape = _resample(offsets) / np.abs(offsets).max()
        traces.append(Trace(key, sudden, unusual))
    step = panel.step.total_seconds()
    return Signature((stop - start) * step, step, tuple(traces), tuple(shape.round(2).tolist()))


def cluster(signatures: Sequence[Signature]) -> list[int]:
    """For each of one service's incidents, in time order, the index of its cluster's first member."""
    if not signatures:
        return []
    points = np.array([_point(item) for item in signatures])
    labels = np.full(len(points), -1)
    means, sizes, radii = np.zeros_like(points), np.ones(len(points)), np.full(len(points), _NEW_RADIUS)
    seeds = _dbscan(points[:_SEED_INCIDENTS])
    for label, members in enumerate(seeds):
        labels[members], means[label], sizes[label] = label, points[members].mean(axis=0), len(members)
        radius = np.linalg.norm(points[members] - means[label], axis=1).max()
        radii[label] = np.clip(radius, _NEW_RADIUS, _LARGEST_RADIUS)
    count, squares = len(seeds), np.square(means).sum(axis=1)
    for index in np.flatnonzero(labels < 0):  # What DBSCAN called noise joins the stream.
        point = points[index]
        label = int((squares[:count] - 2 * (means[:count] @ point)).argmin()) if count else 0
        distance = float(np.linalg.norm(point - means[label]))
        if count and distance < radii[label]:
            sizes[label] += 1
            means[label] += (point - means[label]) / sizes[label]
            # Halfway between no growth and the worst case, which is the whole shift of the mean.
            radii[label] = min(radii[label] + distance / sizes[label] / 2, _LARGEST_RADIUS)
        else:
            label, means[count] = count, point
            count += 1
        labels[index], squares[label] = label, means[label] @ means[label]
    return np.unique(labels, return_index=True)[1][labels].tolist()


def covers(dismissed: Signature, new: Signature) -> bool:
    """Whether a dismissal may silence another incident of its service."""
    if new.seconds > max(_LONGER * dismissed.seconds, dismissed.seconds + _LONGER_STEPS * new.step_seconds):
        return False
    known = {trace.key: trace for trace in dismissed.traces}
    if not new.traces or new.traces[0].key not in known:
        return False
    lead, dismissed_lead = new.traces[0], known[new.traces[0].key]
    if _rose(lead) != _rose(dismissed_lead) or _size(lead) > _LARGER * _size(dismissed_lead):
        return False
    still = Move(0.0, 0.0, 0.0)
    for trace in new.traces:
        before = known.get(trace.key, Trace(trace.key, still, still))
        if not (_within(trace.sudden, before.sudden) and _within(trace.unusual, before.unusual)):
            return False
    return True


def _within(new: Move, dismissed: Move) -> bool:
    floor = _NOISE * (min(new.noise, dismissed.noise) or new.noise)
    return new.rise <= max(_LARGER * dismissed.rise, floor) and new.fall <= max(_LARGER * dismissed.fall, floor)


def _rose(trace: Trace) -> bool:
    return trace.sudden.rise + trace.unusual.rise >= trace.sudden.fall + trace.unusual.fall


def _size(trace: Trace) -> float:
    return max(trace.sudden.rise + trace.unusual.rise, trace.sudden.fall + trace.unusual.fall) / 2


def _present(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _move(offsets: np.ndarray, usual_offsets: np.ndarray, least_noise: float) -> Move:
    noise = float(np.quantile(np.abs(usual_offsets), 0.68)) if len(usual_offsets) else 0.0
    sizes = (max(offsets.max(), 0.0), max(-offsets.min(), 0.0), max(noise, least_noise))
    return Move(*(float(f"{size:.4g}") for size in sizes))


def _resample(values: np.ndarray) -> np.ndarray:
    return np.repeat(values, _SHAPE_POINTS).reshape(_SHAPE_POINTS, -1).mean(axis=1)


def _strength(trace: Trace) -> float:
    """The size in units of noise, which levels off at 1,000 for a series that has none."""
    size = _size(trace)
    return size / (trace.sudden.noise + 1e-3 * size) if size else 0.0


def _point(item: Signature) -> np.ndarray:
    """Which series moved which way, how far, for how long and in what shape, as one vector."""
    strengths = [_strength(trace) for trace in item.traces]
    overall = math.hypot(*strengths)
    series = np.zeros(_CODE_BITS)
    for trace, strength in zip(item.traces, strengths, strict=True):
        series += _SERIES_WEIGHT * strength / (overall or 1.0) * _code(trace.key, _rose(trace))
    size = _SIZE_WEIGHT * math.log2(1 + overall)
    length = _LENGTH_WEIGHT * math.log2(item.seconds + _LONGER_STEPS * item.step_seconds)
    return np.concatenate([series, [size, length], np.multiply(item.shape, _SHAPE_WEIGHT / math.sqrt(_SHAPE_POINTS))])


@lru_cache(maxsize=4096)
def _code(key: SeriesKey, rose: bool) -> np.ndarray:
    """A fixed unit vector for a series and direction, nearly at right angles to that of any other."""
    digest = hashlib.blake2b(json.dumps([*key, rose]).encode(), digest_size=_CODE_BITS // 8).digest()
    return (np.unpackbits(np.frombuffer(digest, np.uint8)) - 0.5) * (2 / math.sqrt(_CODE_BITS))


def _dbscan(points: np.ndarray) -> list[list[int]]:
    """The members of each cluster. With two points to a core, clusters are the connected parts of two or more."""
    near = np.linalg.norm(points[:, None] - points, axis=2) <= _SEED_DISTANCE
    connected = np.linalg.matrix_power(near, len(points))
    parts = [np.flatnonzero(row).tolist() for row in connected]
    return [part for index, part in enumerate(parts) if part[0] == index and len(part) > 1]
