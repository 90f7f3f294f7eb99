"""Indexing by a row's levels. Arguments are ATen's."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmc.forms.form import OtherRows
from torchsmc.tracing.graph import Node, Side, Untraceable
from torchsmc.tracing.reductions import MAX_PREDICTORS
from torchsmc.tracing.scalars import TOO_WIDE, Ids, Lookup, Operation, Pool, Scalars, Vector

#: torch's own operation, on a table and an index for each of some axes.
_Choose = Callable[[Tensor, Sequence[Tensor]], Tensor]


def checked_levels(column: Tensor, count: int, wraps: bool) -> Tensor:
    levels = column[:, 0].long()
    least, most = map(int, levels.aminmax()) if len(levels) else (0, 0)
    if most >= count or least < -count * wraps:
        raise OtherRows(f"a row has the level {most if most >= count else least}, of {count}")
    return levels.remainder(count) if least < 0 else levels


def _joint_levels(major: Tensor, minor: Tensor, count: int) -> Tensor:
    return major * count + minor


def _chosen(pool: Pool, options: Ids, levels: Node) -> int:
    if (options == options[0]).all():
        return int(options[0])
    side, column = pool.side(options), pool.graph.call(torch.unsqueeze, levels, 1)
    if side == Side.PARAMETERS:
        return pool.term(Lookup(Vector.of(options), levels))
    if not side & Side.PARAMETERS:
        node = pool.graph.call(torch.gather, pool.take(options, Side.ROWS), 1, column)
        return int(pool.source(node, 1)[0])
    owners = list(map(pool.owner, options.tolist()))
    calls = [owner for owner in owners if isinstance(owner, Operation)]
    if len(calls) == len(owners) and len({(c.name, len(c.arguments)) for c in calls}) == 1:
        # All are found alike, so only the chosen one need be.
        parts = np.array([call.arguments for call in calls]).T
        given = (np.asarray(_chosen(pool, part, levels)) for part in parts)
        return int(pool.apply(calls[0].name, *given))
    level, result = int(pool.source(column, 1)[0]), int(options[-1])
    for place, option in enumerate(options[:-1].tolist()):
        is_here = pool.term(Operation("equal", (level, int(pool.constants(place)))))
        result = pool.term(Operation("where", (is_here, option, result)))
    return result


def _picked(
    table: Scalars, indices: dict[int, Scalars], choose: _Choose, wraps: bool = False
) -> Scalars:
    """`indices` are by the table's axis. torch itself shows where each entry of them goes."""
    pool, shape = table.pool, table.ids.shape
    if any(index.side == Side.PARAMETERS for index in indices.values()):
        raise Untraceable("log_prob takes an index from the parameters")
    moving = [axis for axis, index in indices.items() if index.side]

    def placed(values: Ids, **changed: Ids) -> Ids:
        given = [
            changed.get(str(axis), np.zeros_like(index.ids) if axis in moving else _whole(index))
            for axis, index in indices.items()
        ]
        tensors = [torch.from_numpy(np.array(each)) for each in (values, *given)]
        return choose(tensors[0], tensors[1:]).numpy()

    places = np.arange(table.ids.size).reshape(shape)
    starts = placed(places)
    if not moving:
        return Scalars(pool, table.ids.ravel()[starts])
    if starts.size > MAX_PREDICTORS:
        raise Untraceable(TOO_WIDE)
    offsets = places[tuple(slice(None) if axis in moving else 0 for axis in range(len(shape)))]
    columns = []
    for axis in sorted(moving):
        ids = indices[axis].ids
        along = ids.reshape([-1 if other == axis else 1 for other in range(len(shape))])
        spread = np.broadcast_to(along, (*shape[:axis], ids.size, *shape[axis + 1 :]))
        columns.append(placed(spread, **{str(axis): np.arange(ids.size).reshape(ids.shape)}))

    def levels_at(at: tuple[int, ...]) -> Node:
        joint = None
        for axis, ids in zip(sorted(moving), columns, strict=True):
            column = pool.take(ids[at].reshape(1), Side.ROWS)
            own = pool.graph.call(checked_levels, column, shape[axis], wraps)
            joint = pool.graph.call(_joint_levels, joint, own, shape[axis]) if joint else own
        assert joint is not None
        return joint

    def chosen_at(at: tuple[int, ...]) -> int:
        options = table.ids.ravel()[starts[at] + offsets]
        if not pool.side(*(ids[at] for ids in columns)) & Side.PARAMETERS:
            return _chosen(pool, options.ravel(), levels_at(at))
        choice = Scalars(pool, options)
        for ids in columns:
            choice = _by_flags(choice.along(0), Scalars(pool, ids[at]), wraps)
        return int(choice.ids)

    return Scalars(pool, np.reshape(list(map(chosen_at, np.ndindex(starts.shape))), starts.shape))


def _by_flags(options: Sequence[Scalars], level: Scalars, wraps: bool) -> Scalars:
    """For a level that no row knows ahead, such as a state. One out of range gives NaN."""
    level = (level < 0).where(level + len(options), level) if wraps else level
    result = level.like(math.nan)
    for place, option in enumerate(options):
        result = level.equals(place).where(option, result)
    return result


def _whole(index: Scalars) -> Ids:
    numbers = list(map(index.pool.number, index.ids.ravel().tolist()))
    return np.array(numbers, np.int64).reshape(index.ids.shape)


def _index(table: Scalars, indices: Sequence[Scalars | None]) -> Scalars:
    given = {axis: index for axis, index in enumerate(indices) if index is not None}

    def choose(values: Tensor, chosen: Sequence[Tensor]) -> Tensor:
        by_axis = dict(zip(given, chosen, strict=True))
        return values[tuple(by_axis.get(axis, slice(None)) for axis in range(len(indices)))]

    return _picked(table, given, choose, wraps=True)


def _index_select(table: Scalars, dim: int, index: Scalars) -> Scalars:
    return _picked(table, {dim % table.ids.ndim: index}, lambda v, i: v.index_select(dim, i[0]))


def _gather(table: Scalars, dim: int, index: Scalars, sparse_grad: bool = False) -> Scalars:
    return _picked(table, {dim % table.ids.ndim: index}, lambda v, i: v.gather(dim, i[0]))


def _embedding(table: Scalars, index: Scalars, *of_gradients: object) -> Scalars:
    return _picked(table, {0: index}, lambda values, chosen: values[chosen[0]])


def negative_pick(x: Scalars, target: Scalars, weight: Scalars | None, ignored: int) -> Scalars:
    """`nll_loss`, with no reduction."""
    is_ignored, axis = target.equals(ignored), min(1, x.ids.ndim - 1)
    target = is_ignored.where(0, target)
    loss = -_gather(x, axis, Scalars(x.pool, np.expand_dims(target.ids, axis))).along(axis)[0]
    return is_ignored.where(0, loss if weight is None else loss * _embedding(weight, target))


PICKS: dict[str, Callable[..., Scalars]] = {
    "index": _index,
    "index_select": _index_select,
    "gather": _gather,
    "embedding": _embedding,
    "take": lambda table, index: _index(Scalars(table.pool, table.ids.ravel()), [index]),
}
