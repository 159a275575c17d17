"""Ranks the likely causes of an incident: arrays in, explained rankings out."""

from cloudrel.causes.baseline import context_steps, expected_range
from cloudrel.causes.changes import MOVED, Change, measure_changes
from cloudrel.causes.ranking import by_component, rank_causes, rival

__all__ = [
    "MOVED",
    "Change",
    "by_component",
    "context_steps",
    "expected_range",
    "measure_changes",
    "rank_causes",
    "rival",
]
