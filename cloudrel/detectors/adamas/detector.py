"""ADAMAS as a detector: one searched model per key series."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from cloudrel.detectors.adamas.history import History
from cloudrel.detectors.adamas.key_series import FEWEST_VALUES, choose_key_series, learnable
from cloudrel.detectors.adamas.model import SeriesModel
from cloudrel.detectors.adamas.search import Plan, Search
from cloudrel.detectors.adamas.space import FAMILIES, Configuration, Space
from cloudrel.detectors.adamas.trial import Trial
from cloudrel.detectors.neural.device import choose_device
from cloudrel.detectors.protocol import Detector, Hints, Options, Scores
from cloudrel.errors import InputError, TrainingError
from cloudrel.series import Panel, SeriesKey
from cloudrel.series.panel import rearrange
from cloudrel.series.state import State, prefixed
from cloudrel.wording import suggestion

_VALUES_FOR_FULL_BUDGET = 1500
# A series that starts from the choices for the service's other series gets these shares of the budget.
_WARM_CANDIDATES, _WARM_STEPS = 1 / 3, 0.55
_FEWEST_PROPOSALS = 3


@dataclass(frozen=True)
class Params:
    series: int = 6  # how many key series to choose when none is named
    families: tuple[str, ...] = FAMILIES
    candidates: int = 24
    steps: int = 400  # of a full training
    normal_share: float = 0.98  # the paper's gamma
    early_rejection: bool = True

    def __post_init__(self) -> None:
        for name in ("series", "candidates", "steps"):
            if getattr(self, name) < 1:
                raise InputError(f"parameter {name!r} of adamas must be at least 1")
        if not 0.5 <= self.normal_share < 1:
            raise InputError("parameter 'normal_share' of adamas must be at least 0.5 and below 1")
        if not self.families:
            raise InputError(f"parameter 'families' of adamas needs at least one of {', '.join(FAMILIES)}")
        for family in sorted(set(self.families) - set(FAMILIES)):
            raise InputError(f"parameter 'families' of adamas: unknown family {family!r}{suggestion(family, FAMILIES)}")


class Adamas(Detector):
    name = "adamas"

    def __init__(self, options: Options | None = None) -> None:
        super().__init__(options)
        self.params = self.options.override(Params(), self.name)
        self._models: dict[SeriesKey, SeriesModel] = {}
        self._skipped: dict[str, str] = {}  # why a key series has no model
        self._trials: list[Trial] = []

    def why_not(self, history: Panel) -> str | None:
        return None if learnable(history) else f"no series has {FEWEST_VALUES} values of history"

    def fit(self, history: Panel, hints: Hints | None = None) -> np.ndarray:
        if reason := self.why_not(history):
            raise InputError(f"adamas cannot learn service {history.service!r}: {reason}")
        hints = hints or Hints()
        earlier = hints.previous._choices() if isinstance(hints.previous, Adamas) else {}
        self._models, self._skipped, self._trials = {}, {}, []
        held_out = []
        for key in self._key_series(history, hints):
            search = self.search_for(history.select([key]).values[:, 0], hints.dismissed, warm=bool(self._models))
            others = [choice for other, choice in earlier.items() if other != key]
            try:
                self._models[key], scores = search.run(earlier.get(key), [*self._choices().values(), *others])
                held_out.append(scores)
            except TrainingError as error:
                self._skipped[str(key)] = failure = str(error)
            self._trials += search.trials(key)
        if not held_out:
            raise TrainingError(f"adamas found no model for service {history.service!r}: {failure}")
        by_series = np.column_stack(held_out)
        return np.where(np.isnan(by_series).all(axis=1), np.nan, np.nan_to_num(by_series).mean(axis=1))

    def search_for(self, values: np.ndarray, dismissed: np.ndarray | None = None, warm: bool = False) -> Search:
        """The search that `fit` runs on one series' history, not yet started."""
        params, options = self.params, self.options
        count = int(np.count_nonzero(~np.isnan(values)))
        size = min(math.sqrt(count / _VALUES_FOR_FULL_BUDGET), 1)
        # Effort lengthens every candidate's training, so their number grows more slowly.
        allowed = params.candidates * math.sqrt(options.effort)
        # Each family takes one start. Neither a short history nor a warm start may cut the proposals that follow.
        fewest = min(allowed, len(params.families) + _FEWEST_PROPOSALS)
        candidates = max(allowed * size * (_WARM_CANDIDATES if warm else 1), fewest)
        steps = params.steps * options.effort * size * (_WARM_STEPS if warm else 1)
        plan = Plan(round(candidates), math.ceil(steps), params.normal_share, params.early_rejection)
        dismissed = np.zeros(len(values), bool) if dismissed is None else np.asarray(dismissed, bool)
        history = History(values, dismissed, choose_device(options.device), options.seed)
        return Search(history, Space(params.families, options.preset, count), plan, options.seed + len(self._models))

    def trials(self) -> list[Trial]:
        """Every candidate of the last `fit`. A restored model has none."""
        return list(self._trials)

    def context_steps(self) -> int:
        return max((model.context_steps() for model in self._models.values()), default=0)

    def score(self, panel: Panel, start: int = 0) -> Scores:
        keys, first = tuple(self._models), max(start - self.context_steps(), 0)
        values = panel.rows(first).select(keys).values
        columns = [model.score(column) for model, column in zip(self._models.values(), values.T, strict=True)]
        by_series = np.nan_to_num(np.column_stack(columns)[start - first :])
        return Scores(by_series.mean(axis=1), rearrange(by_series, keys, panel.keys, 0.0))

    def describe(self) -> dict[str, Any]:
        chosen = {str(key): {"family": choice.family, **choice.params} for key, choice in self._choices().items()}
        return {"chosen": chosen, "skipped": dict(self._skipped)}

    def state(self) -> State:
        models = []
        arrays: dict[str, np.ndarray] = {}
        for number, (key, model) in enumerate(self._models.items()):
            state = model.state()
            models.append({"key": list(key), **state.meta})
            arrays |= prefixed(str(number), state.arrays)
        return State({"params": asdict(self.params), "models": models, "skipped": self._skipped}, arrays)

    @classmethod
    def from_state(cls, state: State, options: Options | None = None) -> Self:
        detector = cls(replace(options or Options(), params=state.meta["params"]))
        device = choose_device(detector.options.device)
        for number, meta in enumerate(state.meta["models"]):
            model = SeriesModel.from_state(State(meta, state.part(str(number))), device)
            detector._models[SeriesKey(*meta["key"])] = model
        detector._skipped = dict(state.meta["skipped"])
        return detector

    def _key_series(self, history: Panel, hints: Hints) -> list[SeriesKey]:
        named, usable = dict.fromkeys(SeriesKey(*key) for key in hints.key_series), set(learnable(history))
        self._skipped |= {str(key): f"fewer than {FEWEST_VALUES} values" for key in named if key not in usable}
        return [key for key in named if key in usable] or choose_key_series(history, self.params.series)

    def _choices(self) -> dict[SeriesKey, Configuration]:
        return {key: model.configuration for key, model in self._models.items()}
