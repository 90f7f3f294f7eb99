"""A state-space model's methods as they are written: checked, drawn from, and carried over gaps."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Independent

from torchsmc.core.hints import hinted, wrong_result
from torchsmc.core.model import Theta, count_particles
from torchsmc.data.batch import Batch, leaves, map_batch, shapes_of, take, with_leaves
from torchsmc.data.series import by_row, outcome_of
from torchsmc.errors import DataError, brief
from torchsmc.runtime import rng
from torchsmc.runtime.compiled import uncompiled
from torchsmc.runtime.supports import guarded
from torchsmc.tracing.draws import Seeded, drawing_from

# The leading axis on which shapes are checked. No likely size of a state or an outcome is this.
_PROBED = 37


class Hidden(Protocol):
    min_inner_particles: int
    max_inner_particles: int

    def initial(self, theta: Theta, row: Batch) -> Any: ...

    def transition(self, theta: Theta, state: Batch, row: Batch) -> Any: ...

    def observation(self, theta: Theta, state: Batch, row: Batch) -> Distribution: ...


@contextmanager
def drawing_with(generator: Generator) -> Iterator[None]:
    source = Seeded(generator)
    with uncompiled(), rng.Redirected(source.generator_for), drawing_from(source):
        yield


def repeated(tree: Batch, count: int) -> Batch:
    """The first entry on the leading axis, `count` times."""
    return map_batch(lambda leaf: leaf[:1].expand(count, *leaf.shape[1:]), tree)


class Methods:
    """A state is here the list of its leaves. `theta` and `rows` only show their own forms."""

    def __init__(self, model: Hidden, theta: Theta, rows: Batch) -> None:
        self._model, self._name = model, type(model).__name__
        self._wrong = partial(wrong_result, model)
        theta, row = repeated(theta, _PROBED), repeated(rows, _PROBED)
        if not isinstance(outcome := outcome_of(row), Tensor):
            raise DataError(
                "the rows have no one tensor that is their outcome",
                kind="batch-form",
                remedy='Give it as the last part of a tuple, or as "y"',
            )
        with drawing_with(rng.make_generator(0, outcome.device)):
            first = map_batch(_widened, self._drawn("initial", theta, row))
            second = self._drawn("transition", theta, first, row)
            if shapes_of(second) != shapes_of(first):
                wanted = f"a state like that of initial, {shapes_of(first)}"
                raise self._wrong("transition", wanted, shapes_of(second))
            #: One state, with floats wherever either method gives them.
            self._example = take(map_batch(_of_both, first, second), slice(1))
            self.num_entries = sum(leaf.numel() for leaf in leaves(self._example))
            values = self._law(theta, self._typed(second), row).log_prob(_filled(outcome))
        if values.shape not in ((_PROBED,), outcome.shape):
            wanted = f"a distribution of outcomes of shape {list(outcome.shape)}"
            raise self._wrong("observation", wanted, f"a log_prob of shape {list(values.shape)}")
        self._is_joint = values.shape != outcome.shape

    def check(self, rows: Batch) -> None:
        """A joint law cannot leave out a part of its outcome."""
        missing = by_row(outcome_of(rows)).isnan()
        if self._is_joint and (is_partial := missing.any(1) & ~missing.all(1)).any():
            raise DataError(
                f"the outcome {brief(outcome_of(rows)[is_partial][0].tolist())} is partly NaN, and "
                f"{self._name}.observation gives only a joint density of its entries",
                kind="partial-gap",
                remedy="Make the whole outcome NaN, or give a distribution for each entry",
            )

    def moved(self, theta: Theta, state: Sequence[Tensor], row: Batch) -> list[Tensor]:
        """The state at the row. That before a series' first row has no leaves."""
        if not state:
            return self._typed(self._drawn("initial", theta, row))
        return self._typed(self._drawn("transition", theta, self.structured(state), row))

    def step(self, theta: Theta, state: list[Tensor], row: Batch) -> list[Tensor]:
        """The state at the row, and then the log density of its outcome, which is 0 for a gap."""
        state, outcome = self.moved(theta, state, row), outcome_of(row)
        values = guarded(lambda: self._law(theta, state, row).log_prob(_filled(outcome))).double()
        if outcome.is_floating_point():
            missing = by_row(outcome.isnan())
            values = by_row(values).masked_fill(missing[:, :1] if self._is_joint else missing, 0.0)
        return [*state, by_row(values).sum(1)]

    def outcome(self, theta: Theta, state: Sequence[Tensor], row: Batch) -> Tensor:
        like = outcome_of(row)
        drawn = _sample(self._law(theta, state, row), len(like))
        if drawn.shape != like.shape:
            wanted = f"a distribution whose draws have the shape {list(like.shape)}"
            raise self._wrong("observation", wanted, list(drawn.shape))
        is_whole = not drawn.is_floating_point() and not like.is_floating_point()
        return drawn if is_whole else drawn.double()  # whole rows may be of a continuous law

    def structured(self, state: Sequence[Tensor]) -> Batch:
        return with_leaves(self._example, state)

    def from_entries(self, entries: Tensor, is_typed: bool = True) -> list[Tensor]:
        """From float64 `[n, entries]`. A lost whole number is 0, so that it can still index."""
        likes = leaves(self._example)
        parts = entries.split([like.numel() for like in likes], 1)
        return [
            (part if like.is_floating_point() or not is_typed else _whole(part, like)).reshape(
                len(part), *like.shape[1:]
            )
            for like, part in zip(likes, parts, strict=True)
        ]

    def _typed(self, state: Batch) -> list[Tensor]:
        return leaves(map_batch(lambda like, own: own.to(like.dtype), self._example, state))

    def _drawn(self, method: str, theta: Theta, *others: Batch) -> Batch:
        count = count_particles(theta)

        def of_part(part: Any) -> Tensor:
            if isinstance(part, int | float):
                return leaves(theta)[0].new_full((count,), part)
            if not isinstance(part, Tensor) and hasattr(part, "sample"):
                return map_batch(of_part, hinted(lambda _: _sample(part, count), others[-1]))
            if not isinstance(part, Tensor) or part.shape[:1] != (count,):
                wanted = f"distributions or draws with its arguments' leading axis, here {count}"
                raise self._wrong(method, wanted, shapes_of(part))
            return part.to(leaves(theta)[0].device)

        return map_batch(of_part, hinted(getattr(self._model, method), theta, *others))

    def _law(self, theta: Theta, state: Sequence[Tensor], row: Batch) -> Distribution:
        law = hinted(self._model.observation, theta, self.structured(state), row)
        if not hasattr(law, "log_prob"):
            raise self._wrong("observation", "a distribution", shapes_of(law))
        while isinstance(law, Independent):  # whose entries can be gaps one by one
            law = law.base_dist
        return law


def _sample(law: Any, count: int) -> Batch:
    """A distribution of plain numbers, such as `Normal(0.0, 1.0)`, has no leading axis."""
    if isinstance(law, Distribution) and law.batch_shape[:1] != (count,):
        return law.sample((count,))
    return law.sample()


def _filled(outcome: Tensor) -> Tensor:
    return outcome.masked_fill(outcome.isnan(), 0) if outcome.is_floating_point() else outcome


def _widened(leaf: Tensor) -> Tensor:
    return leaf.double() if leaf.is_floating_point() else leaf


def _of_both(first: Tensor, second: Tensor) -> Tensor:
    return _widened(first.to(torch.promote_types(first.dtype, second.dtype)))


def _whole(values: Tensor, like: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0).to(like.dtype)
