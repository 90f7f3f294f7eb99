"""What a formula computes with: torch code that runs on tensors, on lanes and on terms."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar, cast

import torch
from torch import Tensor

#: A tensor, `Lanes` or a `Term`, of any shape that broadcasts. The last two stand in for a tensor
#: as the proxies of `torch.fx` do, so a formula is checked as the torch code that it is.
Value: TypeAlias = Tensor
Values: TypeAlias = Sequence[Value]
#: A value, or tuples and lists of them, to any depth.
Nested = TypeVar("Nested")
#: What runs on all three alike.
VOCABULARY = (
    "+, -, *, /, square, sqrt, exp, expm1, log, log1p, lgamma, sigmoid, logsigmoid, log_ndtr, "
    "and torch.where with < or >"
)


class Repeat(Protocol):
    """A loop that a kernel can compile, as `repeat` is in Python."""

    def __call__(
        self,
        span: tuple[int, int],
        body: Callable[[int, Nested], Nested],
        state: Nested,
        unsettled: Callable[[Nested], Value] | None = None,
    ) -> tuple[int, Nested]: ...


def repeat(
    span: tuple[int, int],
    body: Callable[[int, Nested], Nested],
    state: Nested,
    unsettled: Callable[[Nested], Value] | None = None,
) -> tuple[int, Nested]:
    """`state = body(index, state)`, at least once, and while `unsettled(state)` is anywhere above
    zero. Also returns the last index.
    """
    for index in range(*span):
        state = body(index, state)
        if unsettled and index + 1 < span[1] and not (unsettled(state) > 0).any():
            break
    return index, state


def map_values(function: Callable[..., object], first: Nested, *others: Nested) -> Nested:
    """The same nesting, with a function of the values that are in the same place."""
    if not isinstance(first, tuple | list):
        return cast(Nested, function(first, *others))
    places = zip(first, *cast(Sequence[Sequence[object]], others), strict=True)
    return getattr(first, "_make", type(first))(map_values(function, *place) for place in places)


def choose(is_new: Value, new: Nested, old: Nested) -> Nested:
    """One or the other, for each place on the last axes. A single flag chooses between anything."""
    if isinstance(is_new, Tensor) and not is_new.ndim:
        return new if is_new else old
    return map_values(lambda a, b: a if a is b else torch.where(is_new, a, b), new, old)
