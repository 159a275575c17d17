"""Finds a detector by name, importing it only when it is needed."""

from __future__ import annotations

from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name

from cloudrel.detectors.protocol import Detector, Options
from cloudrel.errors import InputError
from cloudrel.series.state import State
from cloudrel.wording import suggestion

_BUILT_IN = {
    "profile": "cloudrel.detectors.profile:Profile",
    "adsketch": "cloudrel.detectors.adsketch:ADSketch",
    "isolate": "cloudrel.detectors.isolate:Isolate",
    "topomad": "cloudrel.detectors.topomad:TopoMAD",
    "adamas": "cloudrel.detectors.adamas.detector:Adamas",
    "maat": "cloudrel.detectors.maat:Maat",
}
NEURAL = frozenset({"isolate", "topomad", "adamas", "maat"})
TURN_VARIABLE = "_CLOUDREL_GPU_TURN"  # a number that tells a worker process which of several GPUs is its own
RANKING = frozenset({"isolate", "topomad"})  # those that also rank causes


@cache
def _locations() -> dict[str, str]:
    outside = {point.name: point.value for point in entry_points(group="cloudrel.detectors")}
    return _BUILT_IN | {name: outside[name] for name in sorted(outside.keys() - _BUILT_IN.keys() - {"fused"})}


def detector_names() -> tuple[str, ...]:
    return tuple(_locations())


def check_name(name: str) -> None:
    if name not in _locations():
        hint = suggestion(name, _locations()) or f"; choose from {', '.join(_locations())}"
        raise InputError(f"unknown method {name!r}{hint}")


def detector_class(name: str) -> type[Detector]:
    check_name(name)
    return resolve_name(_locations()[name])


def create(name: str, options: Options | None = None) -> Detector:
    return detector_class(name)(options)


def restore(name: str, state: State, options: Options | None = None) -> Detector:
    return detector_class(name).from_state(state, options)
