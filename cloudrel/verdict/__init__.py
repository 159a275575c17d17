"""Turns the methods' scores and the expectation into one verdict: calibration, fusion, spells and grouping."""

from cloudrel.detectors.protocol import LOOKAHEAD_STEPS
from cloudrel.verdict.blend import EXPECTATION
from cloudrel.verdict.fusion import Evidence, Line, Verdict, judge
from cloudrel.verdict.spells import Spell

__all__ = ["EXPECTATION", "LOOKAHEAD_STEPS", "Evidence", "Line", "Spell", "Verdict", "judge"]
