"""Tells a cause from its victims by passing blame along the call graph."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from cloudrel.causes.changes import MOVED, Changes
from cloudrel.causes.dependencies import NOISE, Dependencies
from cloudrel.series import SeriesKey
from cloudrel.series.meaning import is_traffic

_MOST_PASSED = 0.9  # A victim keeps a little blame, so that the path to the cause ranks next.
_MOST_SYMPTOMS = 50
_MOST_HOPS = 50
_NEGLIGIBLE = 1e-3


class Route(NamedTuple):
    symptom: int  # the series it starts from
    components: tuple[str, ...]
    carried: float = 1.0  # the share of the symptom's blame that takes it
    upstream: bool = False  # whether it leads from callee to caller

    @property
    def worth(self) -> float:
        """The route worth telling is a long one that carries much."""
        return self.carried * len(self.components)


@dataclass(frozen=True, eq=False)
class Blame:
    score: np.ndarray  # per series: its component's share of the blame, scaled by its own part in the component
    routes: dict[int, Route]  # by series


def propagate(changes: Changes, alarm: int | None, own: np.ndarray | bool = True) -> Blame | None:
    """Follow the alarm, or else those of `own` that moved, to what explains it. None without a graph or a symptom."""
    keys = changes.panel.keys
    symptoms = _symptoms(changes, alarm, own)
    linked = {component for edge in changes.panel.edges for component in edge if edge[0] != edge[1]}
    if not any(keys[series].component in linked for series in symptoms):
        return None

    dependencies = Dependencies(changes)
    kept, routes = _pass_on(symptoms, dependencies)
    blame = Blame(np.zeros(len(keys)), {})
    for component in {keys[series].component for series in np.flatnonzero(kept)}:
        members = list(dependencies.series[component].values())
        # The series that carried the blame is favoured, but a far larger change, say in CPU, may lie behind it.
        weight = np.log1p(changes.size[members]) + kept[members] / kept[members].sum()
        blame.score[members] = kept[members].sum() * weight / weight.max()
        best = max((routes[series] for series in members if series in routes), key=lambda route: route.worth)
        blame.routes.update({series: best for series in members if changes.prominence[series] > NOISE})
    return blame


def _symptoms(changes: Changes, alarm: int | None, own: np.ndarray | bool) -> dict[int, float]:
    """The series that blame starts from, with shares that add up to one."""
    if alarm is not None and changes.prominence[alarm] > 0:
        return {alarm: 1.0}
    moved = own & (changes.size >= min(MOVED, (own * changes.size).max() / 2)) & (changes.prominence > NOISE)
    # With no alarm to say what hurts, a change matters more where more requests feel it.
    weights = moved * changes.size * np.sqrt(_traffic_shares(changes))
    largest = [series for series in np.argsort(-weights, kind="stable")[:_MOST_SYMPTOMS].tolist() if weights[series]]
    return {series: weights[series] / weights[largest].sum() for series in largest}


def _traffic_shares(changes: Changes) -> np.ndarray:
    """For each series, its component's traffic as a share of the busiest one's. One where that is unknown."""
    keys = changes.panel.keys
    levels = np.nan_to_num(np.fmax(changes.before, changes.during))
    traffic = [(key, level) for key, level in zip(keys, levels, strict=True) if is_traffic(key.metric) and level > 0]
    busiest: dict[str, float] = defaultdict(float)
    for key, level in traffic:
        busiest[key.metric] = max(busiest[key.metric], level)
    shares: dict[str, float] = defaultdict(float)
    for key, level in traffic:
        shares[key.component] = max(shares[key.component], level / busiest[key.metric])
    return np.array([shares.get(key.component, 1.0) for key in keys])


def _pass_on(moving: dict[int, float], dependencies: Dependencies) -> tuple[np.ndarray, dict[int, Route]]:
    """The blame that each series is left with once it has passed on what others explain, and how it got there."""
    keys = dependencies.changes.panel.keys
    kept = np.zeros(len(keys))
    routes = {series: Route(series, (keys[series].component,)) for series in moving}
    explanations = cache(dependencies.explanations)
    for hop in range(_MOST_HOPS + 1):  # Calls may form a cycle; each turn leaves some blame behind.
        passed: dict[int, float] = defaultdict(float)
        for series, blame in moving.items():
            shares = _shares(explanations(series)) if blame > _NEGLIGIBLE and hop < _MOST_HOPS else {}
            kept[series] += blame * (1 - sum(shares.values()))
            for other, share in shares.items():
                passed[other] += blame * share
                route = _extend(routes[series], series, other, share, keys)
                if other not in routes or route.worth > routes[other].worth:
                    routes[other] = route
        moving = passed
    return kept, routes


def _extend(route: Route, series: int, other: int, share: float, keys: Sequence[SeriesKey]) -> Route:
    """The route one step on. It stays a chain of calls: a loop is cut out, and where it turns round it starts anew."""
    component, upstream = keys[other].component, is_traffic(keys[series].metric)
    if component in route.components:
        components = route.components[: route.components.index(component) + 1]
        return route._replace(components=components, carried=route.carried * share)
    if upstream != route.upstream and len(route.components) > 1:
        return Route(series, (keys[series].component, component), route.carried * share, upstream)
    return Route(route.symptom, (*route.components, component), route.carried * share, upstream)


def _shares(explained: dict[int, float]) -> dict[int, float]:
    """The best explanation sets how much is passed on, and gets most of it."""
    total = _MOST_PASSED * max(explained.values(), default=0.0)
    squares = sum(part**2 for part in explained.values())
    return {other: total * part**2 / squares for other, part in explained.items()}
