"""Replays labelled suites as if Maat were asked every five minutes, and measures its forecasts and warnings.

    python -m benchmarks.maat_anticipation --data DIR joint asd

Without a suite it measures simulated slow leaks and healthy days.
"""

from __future__ import annotations

import argparse
import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.suites import Labelled, add_data_argument, read_suite
from cloudrel.demo.fleet import fault, simulate_service
from cloudrel.detectors import Options
from cloudrel.detectors.maat import Maat
from cloudrel.detectors.maat.forecaster import Forecast, Forecaster
from cloudrel.detectors.maat.outlook import highest
from cloudrel.detectors.maat.windows import Cut
from cloudrel.series import Panel
from cloudrel.series.panel import runs

CHECK_EVERY = pd.Timedelta(minutes=5)
MINUTE, DAY = pd.Timedelta(minutes=1), pd.Timedelta(days=1)
CHANCE_SHIFTS = 50
ERROR_ORIGINS = 2000  # per suite
ZEROED = {"denoiser's output zeroed": "denoiser.output", "autoregression zeroed": "encoder.lag_weights"}


def replay(maat: Maat, panel: Panel, origins: np.ndarray) -> dict[str, np.ndarray]:
    """What `anticipate` gives at each origin, in one batch: scores in units of the threshold."""
    judge, forecast = maat.judge, maat.forecaster.forecast(panel, origins)
    ahead = judge.score(Cut(judge.layout, panel, origins + maat.params.horizon - 1, forecast.value), True)
    observed = judge.score(Cut(judge.layout, panel, origins - 1))
    threshold = np.full(len(origins), maat.warning_threshold)
    return {"with forecasts": highest(ahead) / threshold, "without": highest(observed) / threshold}


def forecast_errors(maat: Maat, panel: Panel, origins: np.ndarray, forecast: Forecast) -> dict[str, float]:
    """Mean absolute errors over the horizon, in each series' spreads."""
    rows = origins + np.arange(maat.params.horizon)[:, None]
    truth = panel.values[rows]
    guesses = {
        "maat": forecast.value,
        "last value": panel.values[origins - 1],
        "seasonal naive": panel.values[rows - panel.steps_per_day],
    }
    errors = {
        name: np.nanmean(np.abs(guess - truth) / maat.forecaster.scaler.spread) for name, guess in guesses.items()
    }
    return errors | {"90% interval holds": np.mean((forecast.low <= truth) & (truth <= forecast.high))}


def zeroed(forecaster: Forecaster, part: str) -> Forecaster:
    network = deepcopy(forecaster.network)
    for name, weights in network.named_parameters():
        if name.startswith(part):
            weights.data.zero_()
    return replace(forecaster, network=network)


def errors_by_part(maat: Maat, panel: Panel, origins: np.ndarray) -> dict[str, float]:
    errors = forecast_errors(maat, panel, origins, maat.forecaster.forecast(panel, origins))
    for name, part in ZEROED.items():
        forecast = zeroed(maat.forecaster, part).forecast(panel, origins)
        errors[name] = forecast_errors(maat, panel, origins, forecast)["maat"]
    return errors


def leads(events: list[tuple[int, int]], warned_at: np.ndarray, truth: np.ndarray, reach: int) -> list[int]:
    """For each event that was warned of, by how many steps.

    A warning at origin t has seen the rows before t. It counts if the event starts within `reach` steps from t, and no
    earlier event lay in the `reach` steps before t, which would explain it.
    """
    clean = np.array([at for at in warned_at if not truth[max(at - reach, 0) : at].any()], int)
    before = [start - clean[(clean <= start) & (clean >= start - reach)] for start, _ in events]
    return [int(steps.max()) for steps in before if len(steps)]


def warning_counts(service: Labelled, origins: np.ndarray, warns: np.ndarray, reach: int) -> dict[str, object]:
    truth, at = service.truth, origins - service.split
    events = runs(truth)
    false = [start for start, stop in runs(warns) if not truth[max(at[start] - reach, 0) : at[stop - 1] + reach].any()]
    shifts = np.linspace(0, len(warns), CHANCE_SHIFTS + 2).astype(int)[1:-1]
    # Moved warnings that fall into an event were not possible warnings of it, just as with the true ones.
    by_chance = np.mean([len(leads(events, at[np.roll(warns, shift)], truth, reach)) for shift in shifts])
    return {
        "events": len(events),
        "leads": [steps * (service.panel.step / MINUTE) for steps in leads(events, at[warns], truth, reach)],
        "by chance": by_chance,
        "caught": sum(warns[(at >= start - reach) & (at < stop + reach)].any() for start, stop in events),
        "false": len(false),
        "days": len(truth) / service.panel.steps_per_day,
    }


def measure_suite(services: list[Labelled], options: Options) -> None:
    errors, replays = [], []
    for service in services:
        maat = Maat(options)
        maat.fit(service.history)
        panel = service.panel.select(maat.judge.layout.keys)
        origins = np.arange(service.split, len(panel) - maat.params.horizon, max(CHECK_EVERY // panel.step, 1))
        sample = np.random.default_rng(0).permutation(origins)[: ERROR_ORIGINS // len(services)]
        errors.append(errors_by_part(maat, panel, sample))
        replays.append((service, origins, replay(maat, panel, origins)))
    print_errors(errors)
    print_warnings(replays, maat.params.window)


def print_errors(errors: list[dict[str, float]]) -> None:
    error = pd.DataFrame(errors).mean()
    gain = 1 - error["maat"] / error[["last value", "seasonal naive"]].min()
    print(f"{error.round(3).to_string()}\nerror is {gain:.1%} below the better baseline (target on joint: 10%)")


def print_warnings(replays: list[tuple[Labelled, np.ndarray, dict[str, np.ndarray]]], reach: int) -> None:
    def counts(name: str, factor: float = 1) -> pd.Series:
        rows = [warning_counts(service, at, scores[name] > factor, reach) for service, at, scores in replays]
        return pd.DataFrame(rows).sum()

    totals = {name: counts(name) for name in ("with forecasts", "without")}
    # A lower threshold also warns sooner, so forecasts are compared at the same price.
    for factor in np.arange(1.5, 0.5, -0.02):
        if (matched := counts("without", factor))["false"] >= totals["with forecasts"]["false"]:
            totals[f"without, threshold times {factor:.2f}"] = matched
            break
    for name, total in totals.items():
        lead = f"{np.median(total['leads']):.0f} min" if total["leads"] else "none"
        print(
            f"{name}: {len(total['leads'])} of {total['events']} events warned of before they began "
            f"({len(total['leads']) / total['events']:.1%}; {total['by chance']:.1f} by chance), median lead {lead}, "
            f"{total['caught']} caught at any time, {total['false'] / total['days']:.2f} false warnings per day"
        )


def measure_leaks(options: Options, services: int = 4, leaks: int = 4, healthy_days: int = 3) -> None:
    start, rows, false = pd.Timestamp("2026-01-05", tz="UTC"), [], []
    for seed in range(10, 10 + services):  # The threshold's constants were chosen on lower seeds.
        healthy = simulate_service("shop", start, 14 + healthy_days, MINUTE, seed=seed)
        split = 14 * healthy.steps_per_day
        maat = Maat(replace(options, seed=seed))
        maat.fit(healthy.rows(0, split))
        warnings = replay(maat, healthy, np.arange(split, len(healthy), CHECK_EVERY // MINUTE))
        false.append({name: len(runs(scores > 1)) / healthy_days for name, scores in warnings.items()})
        for number in range(leaks):
            leak = fault("shop", "slow_leak", start + (14 + number / leaks) * DAY)
            panel = simulate_service("shop", start, 15, MINUTE, seed=seed, faults=[leak])
            warnings = replay(maat, panel, np.arange(panel.index_of(leak.start), panel.index_of(leak.end)))
            rows.append(
                {name: (scores > 1).argmax() if scores.max() > 1 else np.inf for name, scores in warnings.items()}
            )
    minutes = pd.DataFrame(rows)
    gain = minutes["without"] - minutes["with forecasts"]
    print(f"simulated leaks, median minutes to the first warning: {minutes.median().to_dict()}")
    print(f"forecasts warn earlier in {(gain > 0).sum()} and later in {(gain < 0).sum()} of {len(gain)} leaks")
    print(f"minutes gained, leak by leak: {sorted(gain.tolist())}")
    print(f"false warnings per healthy day: {pd.DataFrame(false).mean().round(2).to_dict()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_data_argument(parser)
    parser.add_argument("suites", nargs="*")
    parser.add_argument("--params", type=json.loads, default={}, help="Maat's parameters, as JSON")
    args = parser.parse_args()
    options = Options(params=args.params)
    with threadpool_limits(1):
        for suite in args.suites:
            print(f"== {suite}", flush=True)
            measure_suite(list(read_suite(args.data / suite)), options)
        if not args.suites:
            measure_leaks(options)


if __name__ == "__main__":
    main()
