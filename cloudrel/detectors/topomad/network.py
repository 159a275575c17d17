"""TopoMAD's network: a sequence-to-sequence VAE of GraphLSTMs.

Windows are time by node by slot by batch. With the batch last, each gate is a long run of memory, which a CPU
handles much faster than a few channels at a time.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from cloudrel.detectors.topomad.gates import GATES, KINDS, Bound, Links
from cloudrel.detectors.topomad.params import Params

Memory = list[tuple[Tensor, Tensor]]  # each layer's hidden and cell state

_INPUT_LIMIT = 6.0  # In spreads. Training sees no further, so an old incident cannot take over the loss.
_LEAST_SPREAD = 0.3  # Without a floor, the likelihood of a metric that is easy to rebuild would outweigh all others.
_FREEDOM = 4  # of the Student's t distribution that training assumes, so that a spike does not widen what is usual
_CENTRE_GAIN = 3.0  # Hidden states lie within ±1, and values within a few spreads.
_HIDDEN_SHARE = 0.05  # of series, of components and of metrics, in a training window


class NodeLinear(nn.Module):
    """A linear layer with weights of its own for each node."""

    def __init__(self, nodes: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(outputs, inputs).uniform_(-1, 1).repeat(nodes, 1, 1) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(nodes, outputs, 1))

    def forward(self, features: Tensor) -> Tensor:
        return self.weight @ features + self.bias


class GraphLSTM(nn.Module):
    """Equation 6, stacked."""

    def __init__(self, inputs: int, params: Params) -> None:
        super().__init__()
        sizes = [inputs] + [params.hidden_size] * (params.layers - 1)
        self.layers = nn.ModuleList(KINDS[params.gate](size + params.hidden_size, params) for size in sizes)

    def bind(self, links: Links, batch: int) -> list[Bound]:
        return [layer.bind(links, batch) for layer in self.layers]  # type: ignore[operator]

    def forward(self, inputs: list[Tensor], memory: Memory, layers: list[Bound]) -> Memory:
        updated = []
        for layer, (hidden, cell) in zip(layers, memory, strict=True):
            gates = layer(torch.cat([hidden, *inputs], dim=1))
            # One sigmoid serves all four gates: 2·sigmoid(x) - 1 is tanh(x / 2), and the weights absorb the half.
            forget, admit, emit, candidate = gates.sigmoid().chunk(GATES, dim=1)
            cell = torch.addcmul(forget * cell, admit, candidate - 0.5, value=2)
            inputs = [emit * cell.tanh()]
            updated.append((inputs[0], cell))
        return updated


class Network(nn.Module):
    adjacency: Tensor
    noise: Tensor
    least_spread: Tensor

    def __init__(self, adjacency: Tensor, width: int, params: Params) -> None:
        super().__init__()
        nodes, self.params = len(adjacency), params
        self.register_buffer("adjacency", adjacency)
        self.register_buffer("least_spread", torch.tensor(_LEAST_SPREAD))
        self.links = Links(adjacency)
        # Scoring always draws the same samples, in opposite pairs, so that a score depends on the data alone.
        noise = torch.randn(nodes, params.latent_size, math.ceil(params.samples / 2), 1)
        self.register_buffer("noise", torch.cat([noise, -noise], dim=2)[:, :, : params.samples])
        self.encoder, self.decoder = GraphLSTM(width, params), GraphLSTM(width + params.latent_size, params)
        self.posterior = NodeLinear(nodes, params.hidden_size, 2 * params.latent_size)
        self.first_memory = NodeLinear(nodes, params.latent_size, 2 * params.layers * params.hidden_size)
        self.likelihood = NodeLinear(nodes, params.hidden_size, 2 * width)

    def loss(self, windows: Tensor, teaching: float) -> Tensor:
        """Equation 7 per value. The decoder is shown each true step with probability `teaching`."""
        targets, present = _known(windows)
        shown = present
        if self.training:  # Practice for the day that a series, a component or a metric stops reporting.
            cells = targets[0]
            draws = torch.rand_like(cells).minimum(torch.rand_like(cells[:, :1])).minimum(torch.rand_like(cells[:1]))
            shown = present * (draws > _HIDDEN_SHARE)
        mean, log_variance = self._encode(targets, shown)
        latent = mean + torch.randn_like(mean) * (0.5 * log_variance).exp()
        targets, present = targets.flip(0), present.flip(0)
        taught = shown.flip(0) * (torch.rand_like(targets[:, :1, :1]) < teaching)
        centre, spread = self._decode(latent, len(targets), (targets, taught))
        divergence = 0.5 * (mean.square() + log_variance.exp() - log_variance - 1).sum()
        surprise = (_FREEDOM + 1) / 2 * (((targets - centre) / spread).square() / _FREEDOM).log1p() + spread.log()
        return ((surprise * present).sum() + divergence) / present.sum().clamp(min=1)

    def forward(self, windows: Tensor) -> Tensor:
        """The negative log-likelihood of the last `delay` steps, latest first; NaN where a value is missing."""
        delay = min(self.params.delay, len(windows))
        mean, log_variance = (part.unsqueeze(2) for part in self._encode(*_known(windows)))
        latent = (mean + self.noise * (0.5 * log_variance).exp()).flatten(2)
        centre, spread = (part.unflatten(3, (self.params.samples, -1)) for part in self._decode(latent, delay))
        return _surprise(windows[-delay:].flip(0).unsqueeze(3), centre, spread).mean(dim=3)

    def _encode(self, values: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's mean and log variance."""
        # What is absent for a whole window takes its neighbours' mean, so that they notice no change.
        inputs, seen = _bridged(values, present), present.amax(dim=0)
        stand_in = self.links.around(inputs.transpose(0, 1)).transpose(0, 1) / self.links.around(seen).clamp(min=1)
        empty = values.new_zeros(len(seen), self.params.hidden_size, seen.shape[2])
        memory, layers = [(empty, empty)] * self.params.layers, self.encoder.bind(self.links, seen.shape[2])
        for step in inputs + (1 - seen) * stand_in:
            memory = self.encoder([step], memory, layers)
        mean, log_variance = self.posterior(memory[-1][0]).float().chunk(2, dim=1)
        # The offset starts the posterior narrow: under wide noise the decoder would learn to ignore it.
        return mean, log_variance - 4

    def _decode(
        self, latent: Tensor, steps: int, teacher: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """The centre and spread of each value, latest step first. A teacher is true values, and where to use them."""
        states = self.first_memory(latent).chunk(2 * self.params.layers, dim=1)
        memory = list(zip(states[::2], states[1::2], strict=True))
        layers = self.decoder.bind(self.links, latent.shape[2])
        # No gradient passes through what the decoder is fed, so one product after the loop serves the whole loss.
        weight, bias = (_CENTRE_GAIN * part.detach().chunk(2, dim=1)[0] for part in self.likelihood.parameters())
        previous, outputs = torch.zeros_like(bias).expand(-1, -1, latent.shape[2]), []
        for step in range(steps):
            memory = self.decoder([previous, latent], memory, layers)
            outputs.append(memory[-1][0])
            previous = torch.baddbmm(bias, weight, outputs[-1].detach()).float()
            if teacher:
                previous = previous.lerp(teacher[0][step], teacher[1][step])
        centre, log_spread = self.likelihood(torch.stack(outputs)).float().chunk(2, dim=2)
        return _CENTRE_GAIN * centre, log_spread.exp() + self.least_spread


def _known(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The values with zero for missing, and 1 where there is one."""
    windows = windows.contiguous()
    return windows.nan_to_num().clamp(-_INPUT_LIMIT, _INPUT_LIMIT), (~windows.isnan()).float()


def _bridged(values: Tensor, present: Tensor) -> Tensor:
    """A gap takes the window's last value before it, or else its first, so that the edge of a gap is no jump."""
    steps, carried, bridged = list(zip(values, present, strict=True)), torch.zeros_like(values[0]), []
    for value, known in reversed(steps):
        carried = carried.lerp(value, known)
    for value, known in steps:
        bridged.append(carried := carried.lerp(value, known))
    return torch.stack(bridged)


def _surprise(values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """The Gaussian negative log-likelihood, less its constant."""
    return 0.5 * ((values - centre) / spread).square() + spread.log()
