"""Reads CSV, Parquet, xlsx and the exports of monitoring tools."""

from cloudrel.files.columns import ROLES, plain, time_rank
from cloudrel.files.lists import Label, read_change_events, read_labels, read_topology
from cloudrel.files.options import ReadOptions
from cloudrel.files.samples import Batch, read_samples

__all__ = [
    "ROLES",
    "Batch",
    "Label",
    "ReadOptions",
    "plain",
    "read_change_events",
    "read_labels",
    "read_samples",
    "read_topology",
    "time_rank",
]
