"""Fits one detector on labelled suites, scores them night by night, and prints its AP and cost.

    python -m benchmarks.scoring --data DIR --cache DIR profile asd kpi

The cache keeps each service's scores, so that an experiment on fusion takes seconds.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.suites import Labelled, add_data_argument, read_suite
from cloudrel.detectors import Detector, Hints, Options, create
from cloudrel.detectors.protocol import LOOKAHEAD_STEPS
from cloudrel.evaluation.measures import average_precision


def fit_and_score(detector: Detector, service: Labelled, resume: bool = False) -> dict[str, np.ndarray]:
    """`reference` covers the history; `total`, `by_series` and any `flagged` cover the evaluated period.

    With `resume`, the model goes on from one that knew the first two thirds of the history, as in a weekly training.
    """
    hints, earlier = None, service.history.rows(0, 2 * len(service.history) // 3)
    if resume and not detector.why_not(earlier):
        previous = type(detector)(detector.options)
        previous.fit(earlier)
        hints = Hints(previous=previous, resume=True)
    began = time.process_time()
    reference = detector.fit(service.history, hints)
    fitted = time.process_time()
    nights = []
    for start, stop in service.days():
        first = max(start - detector.context_steps(), 0)
        scores = detector.score(service.panel.rows(first, stop + LOOKAHEAD_STEPS), start - first)
        parts = {name: getattr(scores, name) for name in ("total", "by_series", "flagged")}
        nights.append({name: part[: stop - start] for name, part in parts.items() if part is not None})
        detector.adapt(service.panel.rows(first, stop), start - first)
    threshold = detector.threshold()
    return {name: np.concatenate([night[name] for night in nights]) for name in nights[0]} | {
        "reference": reference,
        "threshold": np.array(np.nan if threshold is None else threshold),
        "fit_seconds": np.array(fitted - began),
        "night_seconds": np.array((time.process_time() - fitted) / len(nights)),
    }


def save(cache: Path, method: str, suite: str, service: Labelled, result: dict[str, np.ndarray]) -> None:
    (folder := cache / method / suite).mkdir(parents=True, exist_ok=True)
    np.savez(folder / f"{service.panel.service}.npz", **result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_data_argument(parser)
    parser.add_argument("method")
    parser.add_argument("suites", nargs="+")
    parser.add_argument("--cache", type=Path, help="write METHOD/SUITE/SERVICE.npz here")
    parser.add_argument("--params", type=json.loads, default={}, help="the method's parameters, as JSON")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th service")
    args = parser.parse_args()
    for suite in args.suites:
        rows = {}
        for service in list(read_suite(args.data / suite))[:: args.every]:
            detector = create(args.method, Options(params=args.params))
            if not service.truth.any() or detector.why_not(service.history):
                continue
            with threadpool_limits(1):
                result = fit_and_score(detector, service)
            costs = {name: float(result[name]) for name in ("fit_seconds", "night_seconds")}
            rows[service.panel.service] = {"ap": average_precision(service.truth, result["total"])} | costs
            if args.cache:
                save(args.cache, args.method, suite, service, result)
        table = pd.DataFrame(rows).T
        print(pd.concat([table, table.mean().to_frame(f"mean of {suite}").T]).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
