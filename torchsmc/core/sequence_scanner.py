"""Scans of a sequence model: by a compiled loop where there is one, and otherwise in torch."""

from typing import cast
from weakref import WeakSet

from torch import Tensor

from torchsmc.core import paths
from torchsmc.core.model import Model, Theta
from torchsmc.core.overrides import is_custom
from torchsmc.core.series import Scanned, Scanner, States
from torchsmc.core.stepping import Hindsight, Loop, Recursive, Run, Stepper, Wanted
from torchsmc.core.traced_loop import TracedLoop
from torchsmc.data.batch import Batch
from torchsmc.data.series import Layout
from torchsmc.errors import InferenceWarning, warn
from torchsmc.problems import Problem
from torchsmc.runtime import heartbeat


class SequenceScanner(Scanner):
    def __init__(
        self, model: Model, loop: Loop | None, hindsight: Hindsight | None, reports_after: bool
    ) -> None:
        self._model, self._stepper = model, Stepper(cast(Recursive, model))
        self._traced = TracedLoop(model, self._stepper)
        self._loop = loop or self._traced
        self._hindsight, self._reports_after = hindsight, reports_after
        self._checked: WeakSet[Layout] = WeakSet()

    def scan(
        self,
        theta: Theta,
        layout: Layout,
        states: Batch | None,
        *,
        keeps_states: bool = False,
        keeps_rows: bool = False,
    ) -> Scanned:
        return self._run(theta, layout, states, Wanted(keeps_states, keeps_rows))[0]

    def try_out(self, theta: Theta, rows: Batch) -> None:
        self._stepper.refuse_ties(theta, rows)

    def forecast(self, theta: Theta, layout: Layout, states: Batch | None) -> Batch:
        self._check_start(theta, layout, states)
        outcomes = self._stepper.forecast(theta, layout, states)
        if is_custom(self._model, "step") and not is_custom(self._model, "draw"):
            remedy = "Define draw beside it, which may return super().draw(...) if that still holds"
            warn(Problem("stale-draw", self._stale("forecasts"), remedy, "step"), InferenceWarning)
        return outcomes

    def moments(self, theta: Theta, weights: Tensor, layout: Layout, smooths: bool) -> States:
        if is_custom(self._model, "step") and self._hindsight is not None:
            remedy = "Write it as a SequenceModel of your own, to get the states that step carries"
            cause = self._stale("hidden states")
            warn(Problem("stale-states", cause, remedy, "step"), InferenceWarning)
        tracker = paths.Tracker(self._run, self._stepper, self._hindsight, self._reports_after)
        return tracker.moments(theta, weights, layout, smooths)

    def _run(self, theta: Theta, layout: Layout, states: Batch | None, wanted: Wanted) -> Run:
        heartbeat.beat()
        self._check_start(theta, layout, states)
        found = self._loop(theta, layout, states, wanted)
        if why_not := self._traced.why_not:
            self.method = f"called step as it is written, untraced, since {why_not}"
            self.is_slow = True
        elif self._traced.is_traced:
            self.method = "traced step into a compiled loop"
        return found or self._stepper.run(theta, layout, states, wanted)

    def _stale(self, results: str) -> str:
        return (
            f"{type(self._model).__name__} replaces the step of a built-in model, and its "
            f"{results} still assume that model's law of a row"
        )

    def _check_start(self, theta: Theta, layout: Layout, states: Batch | None) -> None:
        if states is None and layout.has_gaps and layout not in self._checked:
            self._stepper.refuse_blank_start(theta, layout)
            self._checked.add(layout)
