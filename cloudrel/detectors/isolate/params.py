"""ISOLATE's parameters."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

Share = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True)
class Params:
    window: Annotated[int, Field(ge=2)] = 8
    attention_size: Annotated[int, Field(ge=2, multiple_of=2)] = 8
    graph_size: PositiveInt = 16
    temporal_size: PositiveInt = 8
    embedding_size: PositiveInt = 16
    latent_size: PositiveInt = 10
    edge_threshold: Share = 0.5  # the paper's α, as a share of the row's largest attention
    pooling_ratio: Share = 0.5
    embedding_weight: NonNegativeFloat = 0.5  # the paper's λ
    swapped_share: Annotated[float, Field(ge=0, lt=1)] = 0.1  # of a training window's series
    trusted_share: Share = 0.05
    positive_threshold: Share = 0.9  # the paper's β
    relational: bool = True
    pseudo_labels: bool = True
    max_series: Annotated[int, Field(ge=3)] = 64  # per network; a larger service is split
    steps: PositiveInt = 300
    batch_size: PositiveInt = 48
    learning_rate: PositiveFloat = 1e-2


PAPER = Params(
    attention_size=256,
    graph_size=128,
    temporal_size=128,
    embedding_size=128,
    max_series=100,
    steps=500,
    batch_size=128,
    learning_rate=1e-3,
)
