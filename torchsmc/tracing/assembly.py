"""From a row's log density as scalars, to the coefficients, columns and formula of a `Form`."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_rows, leaves, merge, split
from torchsmc.forms.form import Columns, Form, OtherRows, Pick, Predictor, Product, Shared
from torchsmc.forms.formula import Formula, Step
from torchsmc.tracing.graph import Node, Replay, Side, Untraceable, ancestors
from torchsmc.tracing.picks import checked_levels
from torchsmc.tracing.reductions import MAX_PREDICTORS
from torchsmc.tracing.scales import reachable
from torchsmc.tracing.terms import TOO_WIDE, Dot, Ids, Lookup, Operation, Pool, Vector

# A longer formula takes seconds to compile, and gains little on torch. A judgement.
_MAX_STEPS = 2000
# The numbers in one tensor on the way to the columns, as in a frozen layer. Not sensitive.
_MAX_NUMBERS = 2**24
_Key = TypeVar("_Key")


class OutsideSupport(OtherRows):
    """The trace took every row to lie within its distributions' supports."""


class Coefficients:
    def __init__(self, inputs: Mapping[str, Node], output: Node) -> None:
        self._inputs, self._replay = inputs, Replay([output])

    def __call__(self, theta: dict[str, Tensor]) -> Tensor:
        inputs = {node: theta[name] for name, node in self._inputs.items()}
        like = next(iter(inputs.values()))
        (values,) = self._replay(inputs, particles=len(like), least=like.dtype)
        return values.to(like.dtype)


class ColumnMaker:
    def __init__(
        self,
        inputs: Sequence[Node],
        layouts: Sequence[torch.layout],
        groups: Sequence[Sequence[Node]],
        assumptions: Sequence[Node],
    ) -> None:
        """The `groups` are those of `Columns`."""
        self._inputs, self._layouts, self._counts = inputs, layouts, list(map(len, groups))
        outputs = [node for group in groups for node in group]
        self._replay, self._assumed = Replay(outputs), Replay(assumptions)
        self.has_assumptions = bool(assumptions)
        needed = ancestors(outputs, lambda node: node.is_fixed)
        self._levels = Replay([node for node in needed if node.function is checked_levels])

    def __call__(self, batch: Batch) -> Columns:
        self._require_support(batch)
        size = max(1, _MAX_NUMBERS // self._replay.width)
        if count_rows(batch) <= size or any(kind != torch.strided for kind in self._layouts):
            values = self._run(self._replay, batch)
        else:
            (values,) = merge(self._run(self._replay, part) for part in split(batch, size))
        each = iter(values)
        return Columns(*(tuple(next(each) for _ in range(count)) for count in self._counts))

    def check(self, batch: Batch) -> None:
        """Raise `OtherRows` as a call would, with less work."""
        self._require_support(batch)
        self._run(self._levels, batch)

    def _require_support(self, batch: Batch) -> None:
        self.require_shapes(batch)
        if any(flags.any() for flags in self._run(self._assumed, batch)):
            raise OutsideSupport("a row lies outside the support of a distribution")

    def require_shapes(self, batch: Batch) -> None:
        given = leaves(batch)
        if len(given) != len(self._inputs):
            raise OtherRows("the batches have different numbers of parts")
        for leaf, node, layout in zip(given, self._inputs, self._layouts, strict=True):
            if (leaf.shape[1:], leaf.dtype, leaf.layout) != (node.shape[1:], node.dtype, layout):
                raise OtherRows("the batches differ in their shapes or types")

    def _run(self, replay: Replay, batch: Batch) -> list[Tensor]:
        return replay(dict(zip(self._inputs, leaves(batch), strict=True)), rows=count_rows(batch))


def assemble(
    pool: Pool,
    result: int,
    parameters: Mapping[str, Node],
    rows: Mapping[Node, torch.layout],
    assumptions: Sequence[Node],
) -> Form:
    scalars = reachable(pool, result)
    owners = {scalar: pool.owner(scalar) for scalar in scalars}
    shared = [scalar for scalar in scalars if pool.side(scalar) == Side.PARAMETERS]
    linear = [owner for owner in owners.values() if isinstance(owner, Dot | Lookup)]
    if not shared and not linear:
        raise Untraceable("log_prob does not depend on the parameters")
    if len(shared) + len(linear) > MAX_PREDICTORS or len(scalars) > _MAX_STEPS:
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

    coefficients = Coefficients(parameters, pool.take(order, Side.PARAMETERS))
    groups = [list(numbers), list(matrices), list(levels)]
    columns = ColumnMaker(list(rows), list(rows.values()), groups, assumptions)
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
