"""Reads Prometheus, and whatever speaks its HTTP API."""

from cloudrel.prometheus.presets import PRESETS
from cloudrel.prometheus.source import PrometheusSource

__all__ = ["PRESETS", "PrometheusSource"]
