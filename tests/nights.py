"""The expectation, Profile and the verdict on a simulated panel, night by night and without a database."""

import numpy as np
import pandas as pd

from cloudrel.detectors import Scores, State, create
from cloudrel.expectation import Level, fit_expectation
from cloudrel.verdict import EXPECTATION, LOOKAHEAD_STEPS, Evidence, judge
from cloudrel.verdict.grouping import find_problems
from cloudrel.verdict.stalls import find_stalls


def problems(panel, history, terms=None, months=None, method="profile"):
    """Those of every night after the history."""
    detector = create(method)
    reference = detector.fit(history)
    expectation, own_reference = fit_expectation(history, terms, months)
    spells, level, memory = [], None, None
    night = max(panel.steps_per_day, 7 if panel.step >= pd.Timedelta(days=1) else 1)
    for start in range(panel.index_of(history.end), len(panel), night):
        stop = min(start + night, len(panel))
        first = max(start - expectation.context_steps(panel.step), 0)
        seen = panel.rows(0, stop + 2 * LOOKAHEAD_STEPS)
        recent, rows = seen.rows(first), (start - first, stop - first)
        expected, level = expectation.expect(recent, terms, level, rows[1])
        own = Scores(expected.score[rows[0] :], expected.surprise[rows[0] :])
        evidence = {
            method: Evidence(detector.score(seen, start), reference, history.end, None),
            EXPECTATION: Evidence(own, own_reference, history.end, None),
        }
        verdict = judge(evidence, expected, recent, *rows, memory)
        assert np.isfinite([verdict.fused.score, verdict.fused.threshold]).all()
        spells += verdict.spells + find_stalls(recent, *rows, expectation, 6)
        memory, level = State.from_bytes(verdict.memory.to_bytes()), Level.from_state(level.state())
    return find_problems(spells, panel.step)
