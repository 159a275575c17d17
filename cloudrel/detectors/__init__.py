"""Anomaly detectors: arrays in, arrays out, with no database."""

from cloudrel.detectors.protocol import Cause, Detector, Hints, Options, Scores
from cloudrel.detectors.registry import create, detector_names, restore
from cloudrel.series.state import State

__all__ = ["Cause", "Detector", "Hints", "Options", "Scores", "State", "create", "detector_names", "restore"]
