"""The graph layers that compute a GraphLSTM's four gates. Features are node by channel by batch."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from cloudrel.detectors.topomad.params import Params

GATES = 4
SPARSE_FROM = 256  # nodes, where sparse layers begin to be faster on a CPU

# A layer on one graph. What does not change from step to step is worked out once, by `bind`.
Bound = Callable[[Tensor], Tensor]


class Links(nn.Module):
    """A graph's edges, as weighted sums over each node's neighbours: dense in a small graph, else sparse."""

    adjacency: Tensor
    dense: Tensor
    edges: Tensor
    weights: Tensor

    def __init__(self, adjacency: Tensor) -> None:
        super().__init__()
        looped = adjacency + torch.eye(len(adjacency))
        scale = looped.sum(dim=1).rsqrt()
        both, self.sparse = torch.stack([scale[:, None] * looped * scale, adjacency.float()]), None
        buffers = {"adjacency": adjacency, "dense": both}
        if len(adjacency) >= SPARSE_FROM:
            from torch_geometric.nn import SimpleConv  # Takes seconds to import.

            self.sparse, (targets, sources) = SimpleConv("sum"), looped.nonzero().T
            buffers = {"adjacency": adjacency, "edges": torch.stack([sources, targets])}
            buffers["weights"] = both[:, targets, sources]
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor, persistent=False)

    def convolved(self, features: Tensor) -> Tensor:
        """Equation 1's mixing of each node with its neighbours."""
        return self._sum(features, 0)

    def around(self, features: Tensor) -> Tensor:
        """The plain sum over each node's neighbours."""
        return self._sum(features, 1)

    def _sum(self, features: Tensor, kind: int) -> Tensor:
        flat = features.flatten(1)
        mixed = self.sparse(flat, self.edges, self.weights[kind]) if self.sparse else self.dense[kind].mm(flat)
        return mixed.view(features.shape)


class ConvolutionGates(nn.Module):
    """Equation 1 for all four gates in one product: they share their input, so they share its mixing.

    A node's own features have a weight of their own. Without it, two linked components would see only their mean.
    """

    def __init__(self, inputs: int, params: Params) -> None:
        super().__init__()
        size = GATES * params.hidden_size
        self.weight, self.own_weight = map(
            nn.Parameter, torch.empty(2, size, inputs).uniform_(-1, 1) / math.sqrt(inputs)
        )
        self.bias = nn.Parameter(torch.zeros(size, 1))

    def bind(self, links: Links, batch: int) -> Bound:
        nodes = len(links.adjacency)
        weight = torch.cat([self.weight, self.own_weight], dim=1).expand(nodes, -1, -1)
        bias = self.bias.expand(nodes, -1, batch)
        return lambda features: torch.baddbmm(bias, weight, torch.cat([links.convolved(features), features], dim=1))


class AttentionGates(nn.Module):
    """Equations 2 and 3. One layer holds every gate's heads, and each gate is the mean of its own."""

    def __init__(self, inputs: int, params: Params) -> None:
        from torch_geometric.nn import DenseGATConv  # Takes seconds to import.

        super().__init__()
        self.heads = params.heads
        self.attention = DenseGATConv(inputs, params.hidden_size, GATES * params.heads, dropout=params.dropout)

    def bind(self, links: Links, batch: int) -> Bound:
        adjacency = links.adjacency

        def gates(features: Tensor) -> Tensor:
            by_head = self.attention(features.movedim(2, 0), adjacency.float())
            return by_head.view(batch, len(adjacency), GATES, self.heads, -1).mean(dim=3).flatten(2).movedim(0, 2)

        return gates


KINDS: dict[str, type[ConvolutionGates | AttentionGates]] = {"gcn": ConvolutionGates, "gat": AttentionGates}
