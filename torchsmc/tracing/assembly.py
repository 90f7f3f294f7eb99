"""From a row's log density as scalars, to the coefficients, columns and formula of a `Form`."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_rows, leaves, map_batch, merge, split
from torchsmc.data.sparse import is_sparse
from torchsmc.forms.form import Columns, Form, OtherRows, Pick, Predictor, Product, Shared
from torchsmc.forms.formula import Formula, Step
from torchsmc.runtime.records import packed
from torchsmc.tracing.graph import Node, Replay, Side, Untraceable, ancestors
from torchsmc.tracing.linear import reachable
from torchsmc.tracing.picks import checked_levels
from torchsmc.tracing.reductions import MAX_PREDICTORS, MAX_STEPS
from torchsmc.tracing.scalars import TOO_WIDE, Dot, Ids, Lookup, Operation, Pool, Vector

# The numbers in one tensor on the way to the columns, as in a frozen layer. Not sensitive.
_MAX_NUMBERS = 2**24
_Key = TypeVar("_Key")


class OutsideSupport(OtherRows):
    """The trace took every row to lie within its distributions' supports."""


class Coefficients:
    def __init__(self, inputs: Mapping[str, Node], output: Node, pool: Pool) -> None:
        self._inputs, self._replay = inputs, Replay([output])
        self._least, self._is_single = pool.dtype, pool.is_single

    def __call__(self, theta: dict[str, Tensor]) -> Tensor:
        if not self._is_single:
            return self._of(theta)
        return torch.vmap(self._of)({name: value[:, None] for name, value in theta.items()})[:, 0]

    def _of(self, theta: dict[str, Tensor]) -> Tensor:
        inputs = {node: theta[name] for name, node in self._inputs.items()}
        like = next(iter(inputs.values()))
        (values,) = self._replay(inputs, particles=len(like), least=like.dtype)
        return values.to(torch.promote_types(like.dtype, self._least))


class ColumnMaker:
    def __init__(
        self,
        inputs: Sequence[Node],
        example: Batch,
        groups: Sequence[Sequence[Node]],
        assumptions: Sequence[Node],
    ) -> None:
        """The `groups` are those of `Columns`."""
        self._inputs, self._kind, self._counts = inputs, _kind_of(example), list(map(len, groups))
        outputs = [node for group in groups for node in group]
        self._replay, self._assumed = Replay(outputs), Replay(assumptions)
        self.has_assumptions = bool(assumptions)
        needed = ancestors(outputs, lambda node: node.is_fixed)
        self._levels = Replay([node for node in needed if node.function is checked_levels])

    def __call__(self, batch: Batch) -> Columns:
        self._require_fit(batch)
        size = max(1, _MAX_NUMBERS // self._replay.width)
        if count_rows(batch) <= size or any(map(is_sparse, leaves(batch))):
            values = self._run(self._replay, batch)
        else:
            (values,) = merge(self._run(self._replay, part) for part in split(batch, size))
        each = iter(values)
        return Columns(*(tuple(next(each) for _ in range(count)) for count in self._counts))

    def check(self, batch: Batch) -> None:
        """Raise `OtherRows` as a call would, with less work."""
        self._require_fit(batch)
        self._run(self._levels, batch)

    def _require_fit(self, batch: Batch) -> None:
        if _kind_of(batch) != self._kind:
            raise OtherRows("the batches differ in their shapes or types")
        if any(flags.any() for flags in self._run(self._assumed, batch)):
            raise OutsideSupport("a row lies outside the support of a distribution")

    def _run(self, replay: Replay, batch: Batch) -> list[Tensor]:
        return replay(dict(zip(self._inputs, leaves(batch), strict=True)), rows=count_rows(batch))


def _kind_of(batch: Batch) -> object:
    """All of it but its numbers and how many rows it has."""
    return packed(map_batch(lambda leaf: (*leaf.shape[1:], leaf.dtype, leaf.layout), batch))


def assemble(
    pool: Pool,
    result: int,
    parameters: Mapping[str, Node],
    rows: Sequence[Node],
    example: Batch,
    assumptions: Sequence[Node],
) -> Form:
    scalars = reachable(pool, result)
    owners = {scalar: pool.owner(scalar) for scalar in scalars}
    shared = [scalar for scalar in scalars if pool.side(scalar) == Side.PARAMETERS]
    linear = [owner for owner in owners.values() if isinstance(owner, Dot | Lookup)]
    if not shared and not linear:
        raise Untraceable("log_prob does not depend on the parameters")
    if len(shared) + len(linear) > MAX_PREDICTORS or len(scalars) > MAX_STEPS:
        raise Untraceable(TOO_WIDE)
    order, runs = _layout(np.array(shared, np.int64), linear)

    steps: dict[Step, int] = {}
    places: dict[int, int] = {}
    predictors: dict[Predictor, int] = {}
    numbers: dict[Node, int] = {}
    matrices: dict[Node, int] = {}
    levels: dict[Node, int] = {}
    for scalar, owner in owners.items():
        if isinstance(owner, Operation):
            step = Step(owner.name, tuple(places[argument] for argument in owner.arguments))
        elif (number := pool.number(scalar)) is not None:
            step = Step("constant", number=number)
        elif pool.side(scalar) == Side.ROWS:
            column = pool.floating(pool.take(np.array([scalar]), Side.ROWS))
            node = pool.graph.call(torch.squeeze, column, 1)
            step = Step("column", number=_place(numbers, node))
        else:
            predictor: Predictor
            if isinstance(owner, Dot):
                matrix = _place(matrices, pool.floating(pool.take(owner.row.ids, Side.ROWS)))
                predictor = Product(runs[owner][0], len(owner.row.ids), matrix)
            elif isinstance(owner, Lookup):
                (start, stride), count = runs[owner], len(owner.coefficients.ids)
                predictor = Pick(start, count, _place(levels, owner.levels), stride)
            else:
                predictor = Shared(int(np.flatnonzero(order == scalar)[0]))
            step = Step("predictor", number=_place(predictors, predictor))
        places[scalar] = _place(steps, step)

    coefficients = Coefficients(parameters, pool.take(order, Side.PARAMETERS), pool)
    groups = [list(numbers), list(matrices), list(levels)]
    columns = ColumnMaker(rows, example, groups, assumptions)
    formula = Formula(tuple(steps)[: places[result] + 1])
    return Form(coefficients, len(order), columns, tuple(predictors), formula)


def _place(places: dict[_Key, int], key: _Key) -> int:
    return places.setdefault(key, len(places))


def _layout(
    shared: Ids, linear: Sequence[Dot | Lookup]
) -> tuple[Ids, dict[Dot | Lookup, tuple[int, int]]]:
    """The coefficients in order, and each term's start and stride among them.

    As far as can be they keep their own order, which takes the fewest calls and no repeats.
    """

    def run_in(order: Ids, term: Dot | Lookup) -> tuple[int, int] | None:
        places = np.searchsorted(order, term.coefficients.ids)
        stride = int(places[1] - places[0]) if isinstance(term, Lookup) else 1
        is_even = stride > 0 and (np.diff(places) == stride).all()
        return (int(places[0]), stride) if is_even else None

    even = list(linear)
    while True:
        order = np.unique(np.concatenate([shared, *(term.coefficients.ids for term in even)]))
        runs = {term: run for term in even if (run := run_in(order, term))}
        if len(runs) == len(even):
            break
        even = list(runs)
    starts: dict[Vector, int] = {}
    for term in linear:
        if term not in runs:
            if term.coefficients not in starts:
                starts[term.coefficients] = len(order)
                order = np.concatenate([order, term.coefficients.ids])
            runs[term] = starts[term.coefficients], 1
    return order, runs
