"""ISOLATE: what its training adds, its ranking of causes, and training against the paper's sizes.

python -m benchmarks.isolate --data DIR ablation asd smd services
python -m benchmarks.isolate --data DIR speed services
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.scoring import fit_and_score
from benchmarks.suites import Labelled, add_data_argument, read_suite
from cloudrel.detectors import Options
from cloudrel.detectors.isolate import Isolate
from cloudrel.evaluation.measures import average_precision, recall_at
from cloudrel.series import Panel

_VARIANTS = {
    "ablation": {
        "whole": Options(),
        "no pseudo-labels": Options(params={"pseudo_labels": False}),
        "no swapped series": Options(params={"swapped_share": 0}),
        "untrained network": Options(params={"steps": 1, "learning_rate": 1e-12, "pseudo_labels": False}),
    },
    "speed": {"default sizes": Options(), "paper's sizes": Options(preset="paper")},
}


def rankings(detector: Isolate, panel: Panel, start: int, stop: int, level: str) -> dict[str, list[str]]:
    """The metrics or components by the product's ranking, and by each of its two ingredients."""
    shifts = detector.shifts(panel, start, stop)
    names = np.array([getattr(key, level) for shift in shifts for key in shift.keys])
    ingredients = {
        "as printed": np.concatenate([shift.change().sum(axis=1) for shift in shifts]),
        "errors alone": np.concatenate([shift.errors for shift in shifts]),
    }
    ranked = {name: names[np.argsort(-scores, kind="stable")].tolist() for name, scores in ingredients.items()}
    ranked["as built"] = [getattr(cause, level) for cause in detector.culprits(panel, start, stop)]
    return {name: list(dict.fromkeys(ranking)) for name, ranking in ranked.items()}


def measure(services: list[Labelled], options: Options) -> dict[str, float]:
    """Means over services, and for each ranking's R-precision over cases."""
    rows, found = [], []
    for service in services:
        detector, panel = Isolate(options), service.panel
        result = fit_and_score(detector, service)
        rows.append(
            {"ap": average_precision(service.truth, result["total"]), "fit_seconds": float(result["fit_seconds"])}
        )
        for case in service.cases.itertuples():
            ranked = rankings(detector, panel, panel.index_of(case.start), panel.index_of(case.end), case.level)
            causes = case.causes.split("|")
            precisions = {name: recall_at(ranking, causes, len(causes)) for name, ranking in ranked.items()}
            found.append(precisions | {"by chance": len(causes) / len(ranked["as built"])})
    return pd.DataFrame(rows).mean().to_dict() | pd.DataFrame(found).mean().add_prefix("R-precision ").to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_data_argument(parser)
    parser.add_argument("part", choices=list(_VARIANTS))
    parser.add_argument("suites", nargs="+")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th service")
    args = parser.parse_args()
    for suite in args.suites:
        services = list(read_suite(args.data / suite))[:: args.every]
        with threadpool_limits(1):
            Isolate(Options(effort=0.01)).fit(services[0].history)  # The first optimiser pays for torch's late imports.
            table = pd.DataFrame({name: measure(services, options) for name, options in _VARIANTS[args.part].items()}).T
        print(f"{suite}, {len(services)} services")
        print(table.round(3).to_string(), flush=True)
        if args.part == "speed":
            ratio = table.fit_seconds["paper's sizes"] / table.fit_seconds["default sizes"]
            print(f"Training is {ratio:.1f}× as fast (target: 5×, at no lower AP)")


if __name__ == "__main__":
    main()
