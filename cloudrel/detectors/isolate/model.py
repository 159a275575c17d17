"""One trained network for one group of series, and what it says about new values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from cloudrel.detectors.isolate.gaussian import Gaussian
from cloudrel.detectors.isolate.network import Network
from cloudrel.detectors.isolate.params import Params
from cloudrel.detectors.neural.device import device_of, load_weights, seeded, weights_of
from cloudrel.detectors.neural.windows import fill_backward, trailing_windows
from cloudrel.series.state import State, prefixed

SMOOTHING_REACH = 4  # steps on each side
_INPUT_LIMIT = 8.0  # In spreads. Further out, one wild metric would spoil the reconstruction of all the others.
_NOTABLE = 9.0  # The squared error, in usual errors, beyond which a metric's score grows only slowly.
_PAIR_VALUES = 2**21  # How much of the attention's pairwise tensor is computed at once.


@dataclass(eq=False)
class Model:
    """Every `values` argument is steps by the group's scaled series, with NaN for missing."""

    params: Params
    network: Network
    levels: Gaussian  # of the values; it fills the gaps in the network's input
    usual_error: np.ndarray  # per series
    usual_attention: np.ndarray

    def windows(self, values: np.ndarray) -> torch.Tensor:
        # Only rows with no value at all are filled from later ones, so no reported step sees its future.
        silent = np.isnan(values).all(axis=1, keepdims=True)
        filled = self.levels.complete(values.clip(-_INPUT_LIMIT, _INPUT_LIMIT))
        filled = np.nan_to_num(fill_backward(np.where(silent, np.nan, filled), self.params.window))
        return trailing_windows(filled, self.params.window, device_of(self.network))

    @torch.no_grad()
    def residuals(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """These steps minus their reconstruction, each from the window that ends with it."""
        windows = self.windows(values)
        rebuilt = [self.network(windows[batch])[:, :, -1] for batch in self._batches(steps)]
        return values[steps] - torch.cat(rebuilt).cpu().numpy()

    @torch.no_grad()
    def attention(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The mean attention over the windows that end at these steps."""
        windows = self.windows(values)
        sums = [self.network.attention(windows[batch]).sum(dim=0) for batch in self._batches(steps)]
        return torch.stack(sums).sum(dim=0).cpu().numpy() / len(steps)

    def errors(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each series' reconstruction error against its own usual one, compressed; NaN where it has no value.

        No series is compared with another here, so only the network can see a broken relation.
        """
        return np.log1p(np.square(self.residuals(values, steps) / self.usual_error) / _NOTABLE)

    def score(self, values: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
        """The score of each step from `start` on, and each series' part in it."""
        first = max(start - SMOOTHING_REACH, 0)
        errors = self.errors(values, np.arange(first, len(values)))
        by_series = _smooth(np.nan_to_num(errors), ~np.isnan(errors))[start - first :]
        return by_series.mean(axis=1), by_series

    def arrays(self) -> dict[str, np.ndarray]:
        return (
            prefixed("network", weights_of(self.network))
            | prefixed("levels", {"spread": self.levels.spread, "whitener": self.levels.whitener})
            | {"usual_error": self.usual_error, "usual_attention": self.usual_attention}
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], params: Params, device: torch.device) -> Model:
        state, attention = State(arrays=arrays), arrays["usual_attention"]
        with seeded(0):
            network = Network(len(attention), params)
        load_weights(network, state.part("network"))
        return cls(params, network.to(device), Gaussian(**state.part("levels")), arrays["usual_error"], attention)

    def _batches(self, steps: np.ndarray) -> tuple[torch.Tensor, ...]:
        size = _PAIR_VALUES // (len(self.levels.spread) ** 2 * self.params.attention_size)
        return torch.as_tensor(steps, device=device_of(self.network)).split(max(size, 1))


def _smooth(scores: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The centred mean of the steps that have a value, and zero at those that have none."""

    def sums(columns: np.ndarray) -> np.ndarray:
        padded = np.pad(columns, ((SMOOTHING_REACH, SMOOTHING_REACH), (0, 0)))
        return np.sum([padded[shift : shift + len(columns)] for shift in range(2 * SMOOTHING_REACH + 1)], axis=0)

    return present * sums(scores) / np.maximum(sums(present), 1)
