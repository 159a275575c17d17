"""The temporal embedding: a GRU beside dilated causal convolutions."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

_DILATIONS = (1, 2, 4)


class CausalConvolution(nn.Module):
    """Dilated causal convolution of width two, batch normalisation and ReLU, on batch by time by channel."""

    def __init__(self, inputs: int, size: int, dilation: int) -> None:
        super().__init__()
        self.kernel, self.norm, self.dilation = nn.Linear(2 * inputs, size, bias=False), nn.BatchNorm1d(size), dilation

    def forward(self, steps: Tensor) -> Tensor:
        earlier = functional.pad(steps, (0, 0, self.dilation, 0))[:, : steps.shape[1]]
        mixed = self.kernel(torch.cat([earlier, steps], dim=2))
        return self.norm(mixed.flatten(0, 1)).relu().view_as(mixed)


class TemporalEmbedding(nn.Module):
    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.recurrent = nn.GRU(channels, size, batch_first=True)
        blocks = (CausalConvolution(size if dilation > 1 else channels, size, dilation) for dilation in _DILATIONS)
        self.convolutions = nn.Sequential(*blocks)

    def forward(self, windows: Tensor) -> Tensor:
        steps = windows.mT.contiguous()
        return torch.cat([self.recurrent(steps)[0], self.convolutions(steps)], dim=2).mean(dim=1)
