"""The paper's four model families. Each rebuilds a window of one series.

A network is a stack: every weight and every input has the member as its first axis, and one member serves one series.
So a service's many small networks train in one pass. A member's weights are named as in torch's own layers.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from cloudrel.detectors.adamas.space import PATCH, Configuration
from cloudrel.detectors.neural.device import load_weights, seeded

# The prior's weight against the mean error per step. At full weight the latent code carries almost nothing.
_PRIOR_WEIGHT = 1e-3


def _stacked(members: int, first: Tensor) -> nn.Parameter:
    """All members start alike, so that none depends on which others share its stack."""
    return nn.Parameter(first.repeat(members, *[1] * first.dim()))


def _uniform(members: int, inputs: int, *shape: int) -> nn.Parameter:
    return _stacked(members, torch.empty(shape).uniform_(-1, 1) / math.sqrt(inputs))


def _affine(inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return torch.baddbmm(bias[:, None], inputs.flatten(1, -2), weight.mT).unflatten(1, inputs.shape[1:-1])


class Linear(nn.Module):
    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight, self.bias = _uniform(members, inputs, outputs, inputs), _uniform(members, inputs, outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return _affine(inputs, self.weight, self.bias)


class Recurrent(nn.Module):
    """An LSTM that gives its last state."""

    def __init__(self, members: int, inputs: int, size: int) -> None:
        super().__init__()
        self.weight_ih_l0, self.weight_hh_l0 = (_uniform(members, size, 4 * size, each) for each in (inputs, size))
        self.bias_ih_l0, self.bias_hh_l0 = (_uniform(members, size, 4 * size) for _ in range(2))

    def forward(self, tokens: Tensor) -> Tensor:
        driven = _affine(tokens.transpose(1, 2), self.weight_ih_l0, self.bias_ih_l0 + self.bias_hh_l0)
        hidden = cell = driven.new_zeros(*tokens.shape[:2], self.weight_hh_l0.shape[2])
        for step in driven.unbind(1):
            gates = torch.baddbmm(step, hidden, self.weight_hh_l0.mT)
            admit, forget, _, emit = gates.sigmoid().chunk(4, dim=2)
            cell = forget * cell + admit * gates.chunk(4, dim=2)[2].contiguous().tanh()
            hidden = emit * cell.tanh()
        return hidden


class Norm(nn.Module):
    def __init__(self, members: int, width: int) -> None:
        super().__init__()
        self.weight, self.bias = _stacked(members, torch.ones(width)), _stacked(members, torch.zeros(width))

    def forward(self, tokens: Tensor) -> Tensor:
        plain = functional.layer_norm(tokens, tokens.shape[-1:])
        return torch.addcmul(self.bias[:, None, None], plain, self.weight[:, None, None])


class SelfAttention(nn.Module):
    def __init__(self, members: int, width: int, heads: int) -> None:
        super().__init__()
        self.in_proj_weight = _uniform(members, width, 3 * width, width)
        self.in_proj_bias = _stacked(members, torch.zeros(3 * width))
        self.out_proj, self.heads = Linear(members, width, width), heads

    def forward(self, tokens: Tensor, asking: slice) -> Tensor:
        parts = _affine(tokens, self.in_proj_weight, self.in_proj_bias).flatten(0, 1)
        query, key, value = parts.unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = functional.scaled_dot_product_attention(query[:, :, asking], key, value)
        return self.out_proj(mixed.transpose(1, 2).flatten(2).unflatten(0, tokens.shape[:2]))


class EncoderLayer(nn.Module):
    """A Transformer's layer with the norm first. The last one works out only the last token."""

    def __init__(self, members: int, width: int, heads: int, is_last: bool) -> None:
        super().__init__()
        self.self_attn, self.wanted = SelfAttention(members, width, heads), slice(-1 if is_last else 0, None)
        self.linear1, self.linear2 = Linear(members, width, 2 * width), Linear(members, 2 * width, width)
        self.norm1, self.norm2 = Norm(members, width), Norm(members, width)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens[:, :, self.wanted] + self.self_attn(self.norm1(tokens), self.wanted)
        return tokens + self.linear2(functional.gelu(self.linear1(self.norm2(tokens))))


class Network(nn.Module):
    """Windows are member by batch by time."""

    def __init__(self, configuration: Configuration, _members: int) -> None:
        super().__init__()
        self.window = configuration.size("window")

    def with_penalty(self, windows: Tensor) -> tuple[Tensor, Tensor | float]:
        """The rebuilt windows as training sees them, and whatever the family adds to each member's loss."""
        return self(windows), 0.0


def _perceptron(members: int, inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(Linear(members, inputs, hidden), nn.GELU(), Linear(members, hidden, outputs))


class Autoencoder(Network):
    def __init__(self, configuration: Configuration, members: int) -> None:
        super().__init__(configuration, members)
        hidden, encoding, decoding = map(configuration.size, ("hidden", "encoding", "decoding"))
        self.encoder = _perceptron(members, self.window, hidden, encoding)
        self.decoder = _perceptron(members, encoding, decoding, self.window)

    def forward(self, windows: Tensor) -> Tensor:
        return self.decoder(self.encoder(windows))


class VariationalAutoencoder(Network):
    def __init__(self, configuration: Configuration, members: int) -> None:
        super().__init__(configuration, members)
        hidden, latent = configuration.size("hidden"), configuration.size("latent")
        self.encoder = _perceptron(members, self.window, hidden, 2 * latent)
        self.decoder = _perceptron(members, latent, hidden, self.window)

    def forward(self, windows: Tensor) -> Tensor:
        return self.decoder(self._posterior(windows)[0])  # The mean, so that scores repeat.

    def with_penalty(self, windows: Tensor) -> tuple[Tensor, Tensor | float]:
        mean, log_variance = self._posterior(windows)
        sample = mean + torch.randn_like(mean[0]) * (log_variance / 2).exp()
        divergence = (mean.square() + log_variance.exp() - log_variance - 1).sum(2).mean(1) / 2
        return self.decoder(sample), _PRIOR_WEIGHT * divergence

    def _posterior(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = self.encoder(windows).chunk(2, dim=2)
        # Starting narrow keeps the sampling noise from drowning the first steps, on which a candidate is judged.
        return mean, (log_variance - 4).clamp(max=4)


class Lstm(Network):
    def __init__(self, configuration: Configuration, members: int) -> None:
        super().__init__(configuration, members)
        self.recurrent = Recurrent(members, PATCH, configuration.size("hidden"))
        self.decoder = Linear(members, configuration.size("hidden"), self.window)

    def forward(self, windows: Tensor) -> Tensor:
        return self.decoder(self.recurrent(windows.unflatten(2, (-1, PATCH))))


class Transformer(Network):
    def __init__(self, configuration: Configuration, members: int) -> None:
        super().__init__(configuration, members)
        heads, layers = configuration.size("heads"), configuration.size("layers")
        width = heads * math.ceil(configuration.size("hidden") / heads)
        self.embedding = Linear(members, PATCH, width)
        self.position = _stacked(members, 0.1 * torch.randn(self.window // PATCH, width))
        self.layers = nn.Sequential(*(EncoderLayer(members, width, heads, at == layers - 1) for at in range(layers)))
        self.decoder = Linear(members, width, self.window)

    def forward(self, windows: Tensor) -> Tensor:
        tokens = self.embedding(windows.unflatten(2, (-1, PATCH))) + self.position[:, None]
        # From the last token alone. If each token rebuilt its own steps, it would copy them, anomalies included.
        return self.decoder(self.layers(tokens)[:, :, -1])


_NETWORKS = {"autoencoder": Autoencoder, "vae": VariationalAutoencoder, "lstm": Lstm, "transformer": Transformer}


def build(configuration: Configuration, members: int = 1, seed: int = 0) -> Network:
    with seeded(seed):
        return _NETWORKS[configuration.family](configuration, members)


def stack(configuration: Configuration, members: Sequence[Mapping[str, np.ndarray]]) -> Network:
    """One network from each member's weights."""
    network = build(configuration, len(members))
    load_weights(network, {name: np.stack([member[name] for member in members]) for name in members[0]})
    return network
