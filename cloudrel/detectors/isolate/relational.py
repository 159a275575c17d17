"""The relational embedding (equations 2 to 4), on dense batches: the graphs are small and nearly complete."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from cloudrel.detectors.isolate.params import Params

_LAYERS = 2
_AFFINITY_GAIN = 3.0  # A lasting relation must outweigh a chance likeness of two windows.


class Attention(nn.Module):
    """GATv2 attention between every pair of metrics. W·[xᵢ‖xⱼ] is computed as W₁xᵢ + W₂xⱼ."""

    def __init__(self, window: int, size: int) -> None:
        super().__init__()
        # Mirrored weights make the first scores minus a distance between two windows. So attention means "moves with"
        # from the start, which a short training would not find from random weights.
        directions = functional.normalize(torch.randn(window, size // 2) + 1, dim=0)
        mirrored = torch.cat([directions, -directions], dim=1)
        self.own = nn.Parameter(mirrored)
        self.other = nn.Parameter(-mirrored)
        self.mix = nn.Parameter(torch.full((size,), -2 / size))

    def forward(self, windows: Tensor) -> Tensor:
        """Batch by metric by metric. The softmax of a row is that metric's attention."""
        pairs = (windows @ self.own).unsqueeze(2) + (windows @ self.other).unsqueeze(1)
        return functional.leaky_relu(pairs, 0.2, inplace=True) @ self.mix


class Relatives(nn.Module):
    """Rebuilds each metric from those that it attends to. Its own value is masked, so it cannot be copied."""

    def __init__(self, series: int) -> None:
        super().__init__()
        self.affinity, self.gain = (nn.Parameter(torch.zeros(series, series)) for _ in range(2))
        self.offset = nn.Parameter(torch.zeros(series))

    def start_from(self, correlation: Tensor) -> None:
        """Each pair starts as a regression, trusted as far as it is exact."""
        self.gain.data.copy_(correlation)
        self.affinity.data.copy_(-(1.01 - correlation.square()).log())

    def weights(self, scores: Tensor) -> Tensor:
        own = torch.eye(scores.shape[-1], dtype=torch.bool, device=scores.device)
        return (scores + _AFFINITY_GAIN * self.affinity).masked_fill(own, -torch.inf).softmax(dim=-1)

    def forward(self, windows: Tensor, scores: Tensor) -> Tensor:
        return (self.weights(scores) * self.gain) @ windows + self.offset[:, None]


def normalised(adjacency: Tensor) -> Tensor:
    """D^-½ (A + I) D^-½, for an adjacency with an empty diagonal."""
    looped = adjacency + torch.eye(adjacency.shape[-1], device=adjacency.device)
    scale = looped.sum(dim=-1).rsqrt()
    return scale.unsqueeze(2) * looped * scale.unsqueeze(1)


class PooledConvolution(nn.Module):
    """A graph convolution, then self-attention pooling by the scores of a second one."""

    def __init__(self, inputs: int, size: int, ratio: float) -> None:
        super().__init__()
        self.features, self.importance, self.ratio = nn.Linear(inputs, size), nn.Linear(size, 1), ratio

    def forward(self, nodes: Tensor, adjacency: Tensor) -> tuple[Tensor, Tensor]:
        mixing = normalised(adjacency)
        nodes = self.features(mixing @ nodes).relu()
        importance = self.importance(mixing @ nodes).tanh()
        weight, kept = importance.topk(math.ceil(self.ratio * nodes.shape[1]), dim=1)
        adjacency = adjacency.take_along_dim(kept, dim=1).take_along_dim(kept.mT, dim=2)
        return nodes.take_along_dim(kept, dim=1) * weight, adjacency


class RelationalEmbedding(nn.Module):
    def __init__(self, series: int, params: Params) -> None:
        super().__init__()
        self.threshold = params.edge_threshold
        # The readout ignores the order of nodes, so each must carry which metric it is.
        self.identity = nn.Parameter(0.5 * torch.randn(series, params.window))
        sizes = [params.window] + [params.graph_size] * (_LAYERS - 1)
        self.layers = nn.ModuleList(PooledConvolution(size, params.graph_size, params.pooling_ratio) for size in sizes)

    def forward(self, windows: Tensor, attention: Tensor) -> Tensor:
        nodes, adjacency, readouts = windows + self.identity, sparse_graph(attention, self.threshold), []
        for layer in self.layers:
            nodes, adjacency = layer(nodes, adjacency)
            readouts.append(torch.cat([nodes.mean(dim=1), nodes.amax(dim=1)], dim=1))
        return torch.stack(readouts).sum(dim=0)


def sparse_graph(attention: Tensor, threshold: float) -> Tensor:
    """The edges with at least this share of their row's largest attention. They stay weighted, to pass gradients."""
    relative = attention / attention.detach().amax(dim=-1, keepdim=True)
    others = ~torch.eye(attention.shape[-1], dtype=torch.bool, device=attention.device)
    return relative * ((relative >= threshold) & others)
