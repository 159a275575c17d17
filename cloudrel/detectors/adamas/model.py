"""The chosen model of one series, and how its residuals become a score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from cloudrel.detectors.adamas.history import History
from cloudrel.detectors.adamas.networks import Network, build
from cloudrel.detectors.adamas.space import Configuration
from cloudrel.detectors.adamas.windows import Windows
from cloudrel.detectors.neural.device import device_of, load_weights, seeded, weights_of
from cloudrel.series.scaling import Scaler
from cloudrel.series.state import State

# Errors are averaged over a short, a middle and a long span: (steps, of which ahead).
_SPANS = ((3, 1), (9, 4), (30, 5))
_USUAL_QUANTILE = 0.9
_SMALLEST_USUAL = 0.05  # in spreads; a constant series is rebuilt almost exactly


@dataclass(frozen=True, eq=False)
class SeriesModel:
    configuration: Configuration
    network: Network
    scaler: Scaler
    bounds: tuple[float, float]
    usual: np.ndarray  # a large but ordinary held-out error, per span

    @classmethod
    def calibrated(cls, history: History, configuration: Configuration, network: Network) -> SeriesModel:
        """The model around a network that learned the first half, measured on the second."""
        unseen = history.halves[1]
        ordinary = unseen & ~history.dismissed  # The network learned the dismissed steps.
        errors = _errors(history.windows.residuals(network, ordinary if ordinary.any() else unseen))
        usual = np.maximum(np.nanquantile(errors, _USUAL_QUANTILE, axis=0), _SMALLEST_USUAL)
        return cls(configuration, network, history.scaler, history.windows.bounds, usual)

    def held_out(self, history: History, twin: Network) -> np.ndarray:
        """A score for each step of history. The twin learned the second half, and stands in on the first."""
        first, second = (half & ~history.dismissed for half in history.halves)
        residuals = history.windows.residuals
        return self._from_residuals(np.where(first, residuals(twin, first), residuals(self.network, second)))

    def context_steps(self) -> int:
        return self.configuration.size("window") + max(steps for steps, _ in _SPANS)

    def score(self, values: np.ndarray) -> np.ndarray:
        """NaN where the value is missing."""
        windows = Windows(self.scaler.apply(values), self.bounds, device_of(self.network))
        return self._from_residuals(windows.residuals(self.network, windows.observed))

    def _from_residuals(self, residuals: np.ndarray) -> np.ndarray:
        return np.log1p((_errors(residuals) / self.usual).max(axis=1))

    def state(self) -> State:
        meta = {
            "family": self.configuration.family,
            "params": self.configuration.params,
            "centre": float(self.scaler.centre),
            "spread": float(self.scaler.spread),
            "bounds": list(self.bounds),
            "usual": self.usual.tolist(),
        }
        return State(meta, weights_of(self.network))

    @classmethod
    def from_state(cls, state: State, device: torch.device) -> SeriesModel:
        meta = state.meta
        configuration = Configuration(meta["family"], meta["params"])
        with seeded(0):  # Building draws weights, which must not move the caller's random numbers.
            network = build(configuration).to(device)
        load_weights(network, state.arrays)
        scaler = Scaler(np.array(meta["centre"]), np.array(meta["spread"]))
        return cls(configuration, network, scaler, tuple(meta["bounds"]), np.array(meta["usual"]))


def _errors(residuals: np.ndarray) -> np.ndarray:
    """Steps by spans: the mean absolute residual around each step that has one."""
    means = [
        pd.Series(np.append(np.abs(residuals), np.full(ahead, np.nan))).rolling(steps, 1).mean().to_numpy()[ahead:]
        for steps, ahead in _SPANS
    ]
    return np.where(np.isnan(residuals)[:, None], np.nan, np.column_stack(means).clip(min=0))
