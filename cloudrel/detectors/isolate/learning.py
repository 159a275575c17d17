"""Positive-unlabelled learning: a few trusted windows teach a first model, which labels the rest."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from cloudrel.detectors.isolate.gaussian import Gaussian
from cloudrel.detectors.isolate.model import Model
from cloudrel.detectors.isolate.network import Network
from cloudrel.detectors.isolate.params import Params
from cloudrel.detectors.neural.device import choose_device, seeded
from cloudrel.detectors.neural.training import Budget, train, training_size
from cloudrel.detectors.neural.windows import evenly, peaks
from cloudrel.detectors.protocol import Options
from cloudrel.series.arrays import quantile

_HELD_OUT_SHARE = 0.25
_MOST_WINDOWS = 4096  # Neighbouring windows overlap, so a long history loses little by skipping some.
_BATCH_CELLS = 512  # windows times series in a training batch, at most
_FEWEST_TRUSTED = 64
_MOST_POSITIVE_SHARE = 0.1
_LASTING = 7  # neighbouring windows, most of which must have a large error
_FIRST_STAGE_SHARE = 0.25  # of the training steps
_TAIL, _TAIL_DEVIATIONS = 0.997, 2.97  # a quantile of the absolute error, and where a Gaussian has it
_LEAST_ERROR = 0.2  # In spreads. A series that is rebuilt almost exactly would otherwise alarm on a trifle.
_FEEDBACK_SHARE = 0.05  # Windows with a verdict are repeated up to this share of the samples.


@dataclass(frozen=True, eq=False)
class Learned:
    model: Model
    held_out: np.ndarray  # a score per step; NaN where the model learned the step
    positives: int
    steps: int


def learn(
    values: np.ndarray,
    dismissed: np.ndarray,
    confirmed: np.ndarray,
    params: Params,
    options: Options,
    known: Network | None = None,
) -> Learned:
    """Train on one group's scaled series, or go on from a `known` network. A window is named by its last step."""
    reported = ~np.isnan(values).all(axis=1)
    judged = np.flatnonzero(reported & (dismissed | confirmed))
    unlabelled = np.flatnonzero(reported & ~dismissed & ~confirmed)
    if len(unlabelled) < reported.sum() / 2:  # With verdicts on most of the history, they must be held out too.
        unlabelled, judged = np.flatnonzero(reported & ~confirmed), np.flatnonzero(reported & confirmed)
    earlier, later = np.split(unlabelled, [training_size(len(unlabelled), _HELD_OUT_SHARE)])
    earlier, checked = evenly(earlier, _MOST_WINDOWS), evenly(later, _MOST_WINDOWS // 3)
    judged = evenly(judged, _MOST_WINDOWS // 4)
    if len(judged):
        judged = np.resize(judged, max(len(judged), round(_FEEDBACK_SHARE * len(earlier))))
    taught = np.concatenate([earlier, judged])

    with seeded(options.seed):
        network = (deepcopy(known) or Network(values.shape[1], params)).to(choose_device(options.device))
    levels = Gaussian.fit(values[taught[~confirmed[taught]]])
    model = Model(params, network, levels, usual_error=np.empty(0), usual_attention=np.empty(0))
    network.adopt(model.windows(values)[earlier], afresh=known is None)
    # A short history is learned in fewer steps, and more would only memorise it.
    amount = options.effort * params.steps * min(1, np.sqrt(len(earlier) / _MOST_WINDOWS))
    most = params.batch_size if options.preset == "paper" else max(_BATCH_CELLS // values.shape[1], 2)
    batch_size = min(params.batch_size, most)
    budget, positive, steps = Budget(round(amount), batch_size, params.learning_rate, checks=4), confirmed.copy(), 0
    if params.pseudo_labels:
        if not known:  # Otherwise last week's model is the first one, which labels the rest.
            calm, calm_later = (_calmest(values, each, levels, params.trusted_share) for each in (earlier, checked))
            first = replace(budget, steps=round(_FIRST_STAGE_SHARE * amount), checks=1)
            trusted = np.concatenate([judged[~confirmed[judged]], calm])
            steps = _descend(model, values, positive, trusted, calm_later, first, options.seed)
        candidates = np.concatenate([earlier, checked])
        positive[candidates] = _pseudo_labels(model.residuals(values, candidates), params) & ~dismissed[candidates]
    rest = budget.resumed() if known else replace(budget, steps=budget.steps - steps)
    steps += _descend(model, values, positive, taught, checked, rest, options.seed)

    normal = taught[~positive[taught]]
    learned = model.residuals(values, normal)
    unseen = model.residuals(np.where(confirmed[:, None], np.nan, values), np.arange(later[0], len(values)))
    model.usual_error = _usual_error(learned)
    held_out = np.full(len(values), np.nan)
    held_out[later] = model.scores_from(unseen).mean(axis=1)[later - later[0]]
    # The latest steps have given their scores, and may now tell how large an error is usual.
    checked = checked[~positive[checked]]
    model.usual_error = _usual_error(np.concatenate([learned, unseen[checked - later[0]]]))
    model.usual_attention = model.attention(values, evenly(np.concatenate([normal, checked]), 512))
    return Learned(model, held_out, int(positive.sum()), steps)


def _usual_error(residuals: np.ndarray) -> np.ndarray:
    """Each series' scale comes from the tail of its errors, so that one with routine bursts is allowed them."""
    tails = np.nan_to_num(quantile(np.abs(residuals), _TAIL)) / _TAIL_DEVIATIONS
    # One imagined error of a full spread keeps a series that was hardly seen from looking exact.
    doubt = 1 / (np.count_nonzero(~np.isnan(residuals), axis=0) + 1)
    return np.sqrt(tails**2 + _LEAST_ERROR**2 + doubt)


def _calmest(values: np.ndarray, steps: np.ndarray, levels: Gaussian, share: float) -> np.ndarray:
    """The calmest step of each stretch of history, so that busy hours are trusted as well as quiet ones."""
    unrest = np.square(levels.whiten(values[steps])).mean(axis=1)
    usual = unrest <= np.quantile(unrest, 1 - _MOST_POSITIVE_SHARE)
    return peaks(steps[usual], -unrest[usual], max(round(share * len(steps)), _FEWEST_TRUSTED))


def _pseudo_labels(residuals: np.ndarray, params: Params) -> np.ndarray:
    """The paper's score lies in [0, 1]. Here the median error maps to 0.5, and nine times as much to 0.9."""
    error = np.nanmean(np.square(residuals), axis=(1, 2))
    # Only a lasting error counts. Brief bursts are part of many services' normal life, and must be learned as such.
    error = np.median(sliding_window_view(np.pad(error, _LASTING // 2, mode="reflect"), _LASTING), axis=1)
    score = error / (error + np.median(error) + 1e-6)
    return score > max(params.positive_threshold, np.quantile(score, 1 - _MOST_POSITIVE_SHARE))


def _descend(
    model: Model,
    values: np.ndarray,
    positive: np.ndarray,
    taught: np.ndarray,
    checked: np.ndarray,
    budget: Budget,
    seed: int,
) -> int:
    network, steps = model.network, np.concatenate([taught, checked])
    assert isinstance(network, Network)
    windows = model.windows(values)[steps]
    present, labels = (torch.as_tensor(flags[steps], device=windows.device) for flags in (~np.isnan(values), positive))

    def loss(batch: torch.Tensor, _progress: float) -> torch.Tensor:
        # Windows are stretched up to twofold, which teaches that relations hold beyond the range of history.
        stretch = 1 + torch.rand(len(batch), 1, 1, device=windows.device)
        return network.loss(stretch * windows[batch], present[batch], labels[batch])

    return train(network, loss, len(steps), replace(budget, validation_share=len(checked) / len(steps)), seed).steps
