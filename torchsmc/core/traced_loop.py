"""A sequence model's `start` and `step`, traced into a compiled loop and tried against torch's."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchsmc.core.model import Model, Theta
from torchsmc.core.series import Scanned
from torchsmc.core.space import Space
from torchsmc.core.stepping import Run, Stepper, Wanted
from torchsmc.data.batch import Batch, leaves, map_batch, take, with_leaves
from torchsmc.data.series import Layout, gaps_of
from torchsmc.forms.form import OtherRows
from torchsmc.forms.recursion import Leaves, Recursion
from torchsmc.kernels.compiler import compiled_in_steps_for
from torchsmc.runtime.compiled import uncompiled
from torchsmc.tracing.graph import Untraceable
from torchsmc.tracing.steps import Examples, TracedStep, trace_step
from torchsmc.tracing.trace import refusing_on_errors

# Calls of `step` that cost less than a trace does, and so come first. Not sensitive.
_PLAIN_STEPS, _PLAIN_CELLS = 12, 2**17
# The particles and the rows of a trial. Not sensitive.
_NUM_TRIED = 6
# The relative gap that a user's float32 terms may leave. Below the log density here, two ways to
# it may well underflow or cancel differently.
_ROUNDING, _HOPELESS = 1e-5, -500.0


class _Trace(NamedTuple):
    #: An example.
    state: Batch
    step: TracedStep
    recursion: Recursion


# By the kind of rows. A trace is used only while the model still gives the same record.
_traces: WeakKeyDictionary[Model, dict[str, _Trace]] = WeakKeyDictionary()


class TracedLoop:
    def __init__(self, model: Model, stepper: Stepper) -> None:
        self._model, self._stepper, self._plain_steps = model, stepper, 0
        self._traces: dict[str, _Trace] = {}
        self._columns: WeakKeyDictionary[Layout, Tensor] = WeakKeyDictionary()
        #: To follow the word "since".
        self.why_not = ""

    @property
    def is_traced(self) -> bool:
        return bool(self._traces) and not self.why_not

    def __call__(
        self, theta: Theta, layout: Layout, states: Batch | None, wanted: Wanted
    ) -> Run | None:
        if self.why_not or not compiled_in_steps_for(*leaves(theta), *leaves(layout.rows)):
            return None
        if (kind := _kind_of(layout)) not in self._traces:
            self._plain_steps += layout.longest
            cells = layout.num_rows * len(leaves(theta)[0])
            if self._plain_steps <= _PLAIN_STEPS and cells <= _PLAIN_CELLS:
                return None
        try:
            if kind not in self._traces:
                self._traces[kind] = self._tried(theta, layout)
            return self._run(self._traces[kind], theta, layout, states, wanted)
        except (Untraceable, OtherRows) as refusal:
            self.why_not = str(refusal).replace("log_prob", "step")
            return None

    def _run(
        self, trace: _Trace, theta: Theta, layout: Layout, states: Batch | None, wanted: Wanted
    ) -> Run:
        if layout not in self._columns:
            self._columns[layout] = trace.recursion.columns(trace.step.columns(layout.rows))
        total, ends, each, path = trace.recursion.run(
            trace.step.coefficients(theta),
            self._columns[layout],
            layout.starts,
            None if states is None else _packed(states),
            wanted,
        )
        assert total is not None
        ends, path = (_unpacked(flat, trace.state) for flat in (ends, path))
        return Scanned(total, ends, each), path

    def _tried(self, theta: Theta, layout: Layout) -> _Trace:
        space, stepper = Space(self._model), self._stepper
        near, rows = space.constrain(space.landmarks(_NUM_TRIED)), _telling_rows(layout)
        # Copies, since `start` may give one tensor twice.
        state = map_batch(torch.clone, stepper.start(near, rows))

        def function(theta: Theta, parts: list[Tensor], row: Batch) -> list[Tensor]:
            after, values = stepper.step(theta, with_leaves(state, parts), row, layout.has_gaps)
            return [*leaves(stepper.start(theta, row)), values, *leaves(after)]

        function(near, leaves(state), rows)  # its own errors are the user's to see
        known = _traces.setdefault(self._model, {})
        trace = known.get(_kind_of(layout))
        with refusing_on_errors(), uncompiled():
            if trace is None or not trace.step.is_current(function, space.ends):
                step = trace_step(function, Examples(near, leaves(state), rows, space.ends))
                counts = step.coefficients(near).shape[1], step.columns(rows).shape[1]
                own, size = Leaves(), len(step.program.results) // 2
                terms = own.read(step.program, *counts, size)
                recursion = Recursion(own, terms[:size], terms[-size:], terms[size])
                trace = _Trace(state, step, recursion)
            some = take(theta, slice(_NUM_TRIED))
            self._require_agreement(trace, {k: torch.cat([near[k], some[k]]) for k in near}, rows)
        known[_kind_of(layout)] = trace
        return trace

    def _require_agreement(self, trace: _Trace, theta: Theta, rows: Batch) -> None:
        starts = torch.tensor([0, _NUM_TRIED], device="cpu")
        layout = Layout(rows, starts[:1], starts)
        values = self._run(trace, theta, layout, None, Wanted(rows=True))[0].each
        expected = self._stepper.run(theta, layout, None, Wanted(rows=True))[0].each
        assert values is not None and expected is not None
        is_hopeless = ~(expected > _HOPELESS) & ~(values > _HOPELESS)
        is_apart = ~values.isclose(expected, _ROUNDING, _ROUNDING) & (is_hopeless.cumsum(0) == 0)
        if is_apart.any():
            row, particle = is_apart.nonzero()[0].tolist()
            raise Untraceable(
                f"its trace gave {values[row, particle]:.7g} for a row where step gives "
                f"{expected[row, particle]:.7g}"
            )


def _kind_of(layout: Layout) -> str:
    return repr((layout.has_gaps, map_batch(lambda x: (x.shape[1:], x.dtype), layout.rows)))


def _telling_rows(layout: Layout) -> Batch:
    """The first, the last, the extremes, and any gap."""
    numbers = leaves(layout.rows)[-1].reshape(layout.num_rows, -1)[:, 0].double().nan_to_num(0.0)
    odd = int(gaps_of(layout.rows)[0].int().argmax()) if layout.has_gaps else 2
    places = [0, 1, odd, int(numbers.argmin()), int(numbers.argmax()), -1]
    return take(layout.rows, torch.tensor(places, device="cpu") % layout.num_rows)


def _packed(states: Batch) -> Tensor:
    return torch.cat([leaf.reshape(*leaf.shape[:2], -1).double() for leaf in leaves(states)], 2)


def _unpacked(flat: Tensor | None, state: Batch) -> Batch | None:
    if flat is None:
        return None
    pieces = flat.split([leaf[0].numel() for leaf in leaves(state)], 2)
    return map_batch(
        lambda leaf, piece: piece.reshape(*flat.shape[:2], *leaf.shape[1:]).to(leaf.dtype),
        state,
        with_leaves(state, pieces),
    )
