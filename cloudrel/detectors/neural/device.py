"""Where a network runs, and how its weights leave and return."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from cloudrel.detectors.registry import TURN_VARIABLE
from cloudrel.errors import InputError
from cloudrel.wording import count


def choose_device(name: str) -> torch.device:
    """Also takes torch's `meta` device, on which tests check placement without a GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and (gpus := torch.cuda.device_count()):
        return torch.device("cuda", int(os.environ.get(TURN_VARIABLE, 0)) % gpus)
    if not re.fullmatch(r"cpu|meta|cuda(:(0|[1-9][0-9]*))?", name):
        raise InputError(f"unknown device {name!r}; use 'auto', 'cpu', 'cuda' or 'cuda:N'")
    if name.startswith("cuda") and int(name.partition(":")[2] or 0) >= (found := torch.cuda.device_count()):
        raise InputError(f"device {name!r} was asked for, but torch finds {count(found, 'GPU')}; use 'auto' or 'cpu'")
    return torch.device(name)


def device_of(network: torch.nn.Module) -> torch.device:
    return next(network.parameters()).device


def has_half_precision(device: torch.device) -> bool:
    """Whether it trains faster in mixed precision."""
    return device.type == "cuda"


@contextmanager
def deterministic(device: torch.device) -> Iterator[None]:
    """Inside, a GPU takes the kernels that repeat exactly, and warns where torch has none. The CPU's always do."""
    if device.type == "cpu" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Repeatable random numbers inside, and the caller's own untouched outside."""
    gpus = range(torch.cuda.device_count())
    with torch.random.fork_rng(devices=gpus):
        # Without a GPU, `torch.manual_seed` would queue a call for one, with a formatted traceback, every time.
        (torch if gpus else torch.default_generator).manual_seed(seed)
        yield


def weights_of(network: torch.nn.Module) -> dict[str, np.ndarray]:
    """Plain arrays, so that a model trained on one device loads on any other."""
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in network.state_dict().items()}


def load_weights(network: torch.nn.Module, weights: dict[str, np.ndarray]) -> None:
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    network.eval()
