"""A state-space model's two steps as programs, kept while the model takes the same steps."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch

from torchsmc.core.model import Model, Theta
from torchsmc.core.space import Space
from torchsmc.core.state_space.methods import Methods, drawing_with
from torchsmc.data.batch import Batch, count_rows, map_batch, take
from torchsmc.runtime import rng
from torchsmc.runtime.compiled import uncompiled
from torchsmc.tracing.graph import Untraceable
from torchsmc.tracing.steps import Examples, TracedStep, trace_step

# Of particles, half of them given and half made up, and of rows. A judgement.
_NUM_EXAMPLES = 64
# A trace that was tried on fewer rows is tried again on more, as those could not show it wrong.
_LEAST_ROWS = 8


class Traces(NamedTuple):
    #: For a series' first row and for its later ones, or None.
    steps: tuple[TracedStep, TracedStep] | None
    why_not: str
    num_rows: int
    form_of_rows: object

    def suits(self, rows: Batch) -> bool:
        is_tried = self.num_rows >= _LEAST_ROWS or count_rows(rows) < _LEAST_ROWS
        return is_tried and self.form_of_rows == _form_of(rows)


_known: WeakKeyDictionary[Model, Traces] = WeakKeyDictionary()


def traces_of(model: Model, methods: Methods, theta: Theta, rows: Batch) -> Traces:
    with uncompiled():
        found, space = _known.get(model), Space(model)
        if not (
            found
            and found.suits(rows)
            and all(step.is_current(methods.step, space.ends) for step in found.steps or ())
        ):
            found = _known[model] = _traced(space, methods, theta, rows)
    return found


def _traced(space: Space, methods: Methods, theta: Theta, rows: Batch) -> Traces:
    generator = rng.make_generator(0, space.model.device)
    made_up = space.constrain(rng.normal((_NUM_EXAMPLES // 2, space.dimension), generator))
    theta = map_batch(lambda *both: torch.cat(both), made_up, _some(theta, _NUM_EXAMPLES // 2))
    some, facts = _some(rows, _NUM_EXAMPLES), (count_rows(rows), _form_of(rows))
    with drawing_with(generator):
        state = methods.moved(theta, methods.moved(theta, (), some), some)
    try:
        with rng.borrowed_global_rng(generator):
            first, later = (
                trace_step(methods.step, Examples(theta, own, some, space.ends), draws=True)
                for own in ([], state)
            )
    except Untraceable as refusal:
        return Traces(None, str(refusal).replace("log_prob", "the model"), *facts)
    return Traces((first, later), "", *facts)


def _some(tree: Batch, count: int) -> Batch:
    """Copies, from all over."""
    return take(tree, torch.arange(count, device="cpu") * count_rows(tree) // count)


def _form_of(rows: Batch) -> object:
    return map_batch(lambda leaf: f"{leaf.shape[1:]} {leaf.dtype}", rows)
