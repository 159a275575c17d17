"""What ADAMAS's search costs and gains, against training every candidate fully and against a network drawn at random.

python -m benchmarks.adamas --data DIR kpi
"""

from __future__ import annotations

import argparse
from importlib import import_module

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.scoring import fit_and_score
from benchmarks.suites import Labelled, add_data_argument, read_suite
from cloudrel.detectors import Options, create
from cloudrel.detectors.adamas.space import FILTERS, NETWORKS
from cloudrel.evaluation.measures import average_precision

VARIANTS = {
    "the search": {},
    "every candidate trained fully": {"early_rejection": False},
    **{
        f"a random {name}": {"families": [name, *FILTERS], "candidates": 1, "early_rejection": False}
        for name in NETWORKS
    },
}


def measure(service: Labelled, params: dict[str, object]) -> dict[str, float]:
    result = fit_and_score(create("adamas", Options(params=params)), service)
    return {"ap": average_precision(service.truth, result["total"]), "seconds": float(result["fit_seconds"])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_data_argument(parser)
    parser.add_argument("suites", nargs="+")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th service")
    args = parser.parse_args()
    for module in ("cloudrel.detectors.adamas.surrogate", "torch._dynamo"):
        import_module(module)  # or the first search would pay for them
    for suite in args.suites:
        services = list(read_suite(args.data / suite))[:: args.every]
        with threadpool_limits(1):
            means = {
                name: pd.DataFrame(measure(each, params) for each in services).mean()
                for name, params in VARIANTS.items()
            }
        print(f"{suite}\n{pd.DataFrame(means).T.round(3)}")
        ratio = means["every candidate trained fully"].seconds / means["the search"].seconds
        print(f"The search is {ratio:.1f}x as fast as training every candidate fully", flush=True)


if __name__ == "__main__":
    main()
