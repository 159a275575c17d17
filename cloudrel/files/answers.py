"""A saved answer of Prometheus's HTTP API, or just its list of results."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cloudrel.errors import InputError
from cloudrel.files.options import MAX_UNPACKED_BYTES, ReadOptions
from cloudrel.files.table import Row, Table, in_chunks, quoted
from cloudrel.files.text import read_whole

_OTHER = "this is JSON, but no answer of Prometheus to a query; save it as CSV or Parquet"


def open_answer(path: Path, options: ReadOptions) -> Table:
    table = Table(["ts", "__name__", "labels", "value"], lambda: in_chunks(_rows(results), "result"))
    try:
        results = json.loads(read_whole(path, options.encoding, MAX_UNPACKED_BYTES, table.note))
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(_OTHER) from None
    if isinstance(results, dict):
        if results.get("status") == "error":
            raise InputError(f"Prometheus answered with an error: {quoted(str(results.get('error')))}")
        if warnings := results.get("warnings"):
            table.note(f"Prometheus warned: {quoted(str(warnings[0] if isinstance(warnings, list) else warnings))}")
    for key in ("data", "result"):
        results = results.get(key, results) if isinstance(results, dict) else results
    if not isinstance(results, list):
        raise InputError(_OTHER)
    if not results:
        raise InputError("the answer holds no series")
    return table


def _rows(results: list[Any]) -> Iterator[Row]:
    for number, series in enumerate(results, 1):
        try:
            if "histograms" in series or "histogram" in series:
                raise InputError(f"result {number}: a native histogram; ask Prometheus for its histogram_quantile")
            labels = json.dumps(dict(series["metric"]))
            for time, value in series["values"] if "values" in series else [series["value"]]:
                yield number, [str(time), "", labels, str(value)]
        except (KeyError, TypeError, ValueError):
            raise InputError(_OTHER) from None
