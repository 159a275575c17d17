"""One verdict on a window, from every method's scores and from what was expected."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cloudrel.detectors import Scores, State
from cloudrel.detectors.protocol import LOOKAHEAD_STEPS
from cloudrel.expectation import Expected
from cloudrel.series import Panel
from cloudrel.verdict.blend import EXPECTATION, blame, blend, smooth
from cloudrel.verdict.calibration import FLOOR
from cloudrel.verdict.confirmation import support
from cloudrel.verdict.spells import Open, Signs, Spell, find_spells
from cloudrel.verdict.track import Track, stands_out

_FUSED = "fused"
_REFERENCE_STEPS = 50_000
_EVIDENT = 50.0  # A confirmed surprise this great is a fault of its own, even beside an open incident.
_CERTAINTY_POWER = 0.3  # It turns a certainty into thresholds, on which the detectors' levels are compressed too.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one method says about a window, and what it said about history."""

    scores: Scores  # the window's steps, then up to LOOKAHEAD_STEPS more; by the series of the judged panel
    reference: np.ndarray  # what `fit` returned
    reference_end: pd.Timestamp
    threshold: float | None  # the method's own, if it has one


@dataclass(frozen=True, eq=False)
class Line:
    """Finite values for each step of the window."""

    score: np.ndarray
    threshold: np.ndarray
    flagged: np.ndarray


@dataclass(frozen=True, eq=False)
class Verdict:
    methods: dict[str, Line]
    fused: Line  # flagged during the spells
    spells: list[Spell]
    by_series: np.ndarray  # the window's steps by the panel's series: the fused score, shared out
    memory: State  # for the next window


def judge(
    evidence: Mapping[str, Evidence],
    expected: Expected,
    panel: Panel,
    start: int,
    stop: int,
    memory: State | None,
    sensitivity: float = 1.0,
) -> Verdict:
    """Judge the panel's rows [start, stop). `expected` covers the whole panel.

    `evidence` holds the detectors' and the expectation's. `memory` is that of the window before, or None.
    """
    if not evidence.keys() > {EXPECTATION} or not sensitivity > 0:
        raise ValueError("a verdict needs the expectation, at least one method and a sensitivity above zero")
    if memory is None or memory.meta.get("step") != panel.step.value:
        memory = State()
    window, ahead = panel.rows(start, stop), panel.rows(start, stop + LOOKAHEAD_STEPS)
    tracks = _tracks(evidence, ahead, memory)
    fused, detectors = tracks[_FUSED], sorted(evidence.keys() - {EXPECTATION})
    steps, past, level = len(window), fused.past, fused.levels.astype(float)
    rows, threshold = slice(past, past + steps), fused.threshold(sensitivity)

    shares = blame(
        {name: (evidence[name].scores.by_series[: len(ahead)], tracks[name].levels[past:]) for name in detectors}
    )
    # Detectors that have been alarmed for a day need more to bear them out.
    series = support(expected, start, shares, threshold[past:] / fused.limit, panel.steps_per_day)
    borne_out = np.concatenate([np.ones(past), series.max(axis=1)])
    raised = stands_out(level * borne_out, threshold)[rows, None] & (series[:steps] > 0)
    seen, certainty = expected.rows(start, stop), expected.certainty[start:stop] * np.sqrt(sensitivity)
    certain = certainty > 1
    strength = raised * np.nan_to_num(level * borne_out / threshold)[rows, None]
    strength = np.maximum(strength, certainty**_CERTAINTY_POWER)
    signs = Signs(raised | certain, certain | (seen.surprise > _EVIDENT), seen.far, seen.surprise, strength)
    members = Open.of(panel.keys, memory.meta.get("open", ()))
    spells, openings = find_spells(signs, window, members)

    flagged = window.mask((spell.started_at, spell.ended_at) for spell in spells) & window.reported
    score = smooth(level, panel.step)[rows]
    # Smoothing ranks steps better, but must not pull a short incident's score below its threshold.
    score = np.where(flagged, np.fmax.reduce([score, level[rows], openings * threshold[rows]]), score)
    score = np.where(window.reported, score - FLOOR, 0.0).clip(0)
    in_force = np.maximum(threshold[rows] - FLOOR, score * ((borne_out[rows] < 1) & ~flagged))

    kept = {name: tracks[name].remembered(steps) for name in (*detectors, _FUSED)}
    arrays = {f"track.{name}": values for name, (_, values) in kept.items()} | {"numbers": kept[_FUSED][0]}
    return Verdict(
        {name: _own_line(evidence[name], tracks[name], window, sensitivity) for name in detectors},
        Line(score, in_force, flagged),
        spells,
        score[:, None] * shares[:steps],
        State({"step": panel.step.value, "open": members.to_json(panel.keys)}, arrays),
    )


def _tracks(evidence: Mapping[str, Evidence], ahead: Panel, memory: State) -> dict[str, Track]:
    """Each method's, and that of their blend, which is calibrated on what it would have been in history."""
    tracks, references = {}, {}
    for name, item in sorted(evidence.items()):
        present = np.where(ahead.reported, item.scores.total[: len(ahead)], np.nan)
        end = item.reference_end.value // ahead.step.value
        tracks[name] = Track.of(name, present, ahead, item.reference, end, memory)
        references[name] = tracks[name].scale.apply(item.reference), end
    if len(evidence[EXPECTATION].reference) < ahead.steps_per_day:
        del references[EXPECTATION]  # It does not know the day yet. It may still confirm the others, or be certain.
    present = blend({name: tracks[name].levels[tracks[name].past :] for name in references})
    aligned, end = _aligned(references)
    return tracks | {_FUSED: Track.of(_FUSED, present, ahead, blend(aligned), end, memory)}


def _aligned(references: Mapping[str, tuple[np.ndarray, int]]) -> tuple[dict[str, np.ndarray], int]:
    """Each method's levels in history on the same steps, and where those end."""
    end = max(own_end for _, own_end in references.values())
    # The expectation may look further back than the detectors, and is no blend by itself.
    lengths = [end - own_end + len(levels) for name, (levels, own_end) in references.items() if name != EXPECTATION]
    steps = np.clip(max(lengths), 1, _REFERENCE_STEPS)
    aligned = {name: np.full(steps, np.nan, np.float32) for name in references}
    for name, (levels, own_end) in references.items():
        stop = max(steps - (end - own_end), 0)
        aligned[name][max(stop - len(levels), 0) : stop] = levels[max(len(levels) - stop, 0) :]
    return aligned, end


def _own_line(item: Evidence, track: Track, window: Panel, sensitivity: float) -> Line:
    """A method's scores as it gave them, with its own threshold and flags where it has them."""
    score, rows = item.scores.total[: len(window)], slice(track.past, track.past + len(window))
    levels = track.threshold(sensitivity)
    threshold, flagged = track.scale.invert(levels[rows]), stands_out(track.levels, levels)[rows]
    if item.threshold is not None:
        # It too rises once the score has been high for a day, or a model that no longer fits would flag every step.
        threshold = item.threshold + track.scale.unit * track.rise()[rows]
        flagged = score > threshold
    if item.scores.flagged is not None:
        flagged = item.scores.flagged[: len(score)] & (item.threshold is None or flagged)
    return Line(score, threshold, flagged & window.reported)
