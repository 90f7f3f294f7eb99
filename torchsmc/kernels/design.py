"""A pass over dense rows for one particle, in float64: predictors, and the Gram matrix.

With a few dozen columns, torch's products run at a fifth of this speed. A tile of rows is copied
to a scratch array, with a column of ones, as `[panels, rows, columns of a panel]`. Lanes hold
those columns.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.compiler import thread_map
from torchsmc.kernels.emitter import Array, Emitter, Index, aligned, cuts, has_wide_registers
from torchsmc.kernels.lanes import Lanes

# Rows in the scratch array. More would leave the second cache at 1,000 columns.
_TILE = 64
# Fixed, so that sums do not depend on the number of threads.
_MAX_TASKS = 16
# A task has rows for about a millisecond, or eight for each column, to repay its own Gram matrix.
_TASK_ROWS = 2**15

#: Emits the work on a tile, given its first row and its number of rows.
_Emit = Callable[[Emitter, Index, Index], None]
_Arguments = dict[str, np.ndarray | int]


@cache
def _width() -> int:
    """Columns in a panel: two registers."""
    return 16 if has_wide_registers() else 8


def _depth() -> int:
    """Panels that a product keeps in registers."""
    return 8 if has_wide_registers() else 4


def predictors(x: Tensor, coefficients: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each row's x·β, and its variance if β's covariance has this lower factor."""
    size, stride = len(coefficients), _stride(x)
    beta, panels = (
        aligned(stride),
        aligned(stride // _width(), size * (factor is not None), _width()),
    )
    beta[:size] = coefficients.numpy()
    if factor is not None:
        padded = torch.nn.functional.pad(factor, (0, stride - size))
        panels[:] = padded.unflatten(1, (-1, _width())).transpose(0, 1).numpy()
    out = np.empty((2, len(x)))
    given: _Arguments = {"beta": beta, "panels": panels, "eta": out[0], "variances": out[1]}
    given["spread_columns"] = 0 if factor is None else size
    _run(_emit_predictors, x, None, lambda: {**given, "squares": aligned(_TILE, _width())})
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def moments(x: Tensor, rows: Tensor | None, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Σ first · x and Σ second · x x', over these rows or all. The weights are those rows' own."""
    size, stride = x.shape[1] + 1, _stride(x)
    given: _Arguments = {"first": first.contiguous().numpy(), "second": second.contiguous().numpy()}
    parts = _run(
        _emit_moments,
        x,
        rows,
        lambda: {**given, "sums": aligned(stride // _width(), stride + 1, _width())},
    )
    sums = torch.from_numpy(sum(part["sums"] for part in parts)).transpose(0, 1).flatten(1)
    upper = sums[:size, :size].triu()
    return sums[-1, :size], upper + upper.triu(1).T


def _stride(x: Tensor) -> int:
    return (x.shape[1] // _width() + 1) * _width()


def _place(row: Index, column: Index) -> Index:
    within = column % _width()
    return (column - within) * _TILE + row * _width() + within


def _run(
    emit: _Emit, x: Tensor, rows: Tensor | None, arguments: Callable[[], _Arguments]
) -> list[_Arguments]:
    """Call a kernel on spans of the rows, each with `arguments` of its own."""
    values, count = x.contiguous().numpy(), len(x) if rows is None else len(rows)
    function = _compile(emit, values.dtype.name, rows is not None)
    shared: _Arguments = {"x": values, "rows": 0 if rows is None else rows.contiguous().numpy()}
    padding = np.zeros(_stride(x))
    padding[: x.shape[1]], padding[x.shape[1]] = -1, 1
    shared |= {
        "padding": padding,
        "num_cells": values.size,
        "num_features": x.shape[1],
        "stride": _stride(x),
    }

    def task(span: tuple[int, int]) -> _Arguments:
        own, tile = arguments(), aligned(_stride(x) // _width(), _TILE, _width())
        tile[-1, :, x.shape[1] % _width()] = 1
        function(**shared, **own, tile=tile, start=span[0], stop=span[1])
        return own

    return thread_map(
        task,
        cuts(
            count,
            min(count // max(_TASK_ROWS * 16 // max(_stride(x), 16), 8 * x.shape[1]), _MAX_TASKS),
        ),
    )


@cache
def _compile(emit: _Emit, dtype: str, picks_rows: bool) -> Callable[..., None]:
    arguments = {
        "x": dtype,
        "rows": "int64",
        "tile": "float64",
        "padding": "float64",
        **_ARGUMENTS[emit],
    }
    integers = dict.fromkeys(["num_cells", "num_features", "stride", "start", "stop"])
    emitter = Emitter(arguments | integers, "float64", _width())
    given = emitter.given

    def for_tile(first: Index) -> None:
        count = (given.stop - first).at_most(_TILE)

        def copy_row(row: Index) -> None:
            start = (
                given.rows.index(first + row) if picks_rows else first + row
            ) * given.num_features

            def copy_panel(panel: Index) -> None:
                padding = given.padding.load(panel)  # negative where x has a column
                lanes = (padding < 0).select(given.x.load(start + panel).double(), padding)
                given.tile.store(panel * _TILE + row * _width(), lanes)

            # A whole panel reads into the next row, so the last rows of x go entry by entry.
            room = (given.num_cells - start).at_most(given.stride)
            whole = room - room % _width()
            emitter.loop((0, whole, _width()), copy_panel)
            span = whole, given.num_features, 1
            emitter.loop(span, lambda k: given.tile.copy(_place(row, k), given.x, start + k))

        emitter.loop((0, count, 1), copy_row)
        emit(emitter, first, count)

    emitter.loop((given.start, given.stop, _TILE), for_tile)
    return emitter.compile()


def _emit_predictors(emitter: Emitter, first: Index, count: Index) -> None:
    given, loop, width, depth = emitter.given, emitter.loop, _width(), _depth()

    def for_panel(panel: Index) -> None:
        def for_rows(row: Index) -> None:
            def for_column(column: Index, *sums: Lanes) -> list[Lanes]:
                factor = given.panels.load(panel * given.spread_columns + column * width)
                entries = (given.tile.splat(_place(row, column) + k * width) for k in range(depth))
                return [entry * factor + old for entry, old in zip(entries, sums, strict=True)]

            # The factor is zero above its diagonal.
            sums = loop((panel, given.spread_columns, 1), for_column, [emitter.zero] * depth)
            for k, lanes in enumerate(sums):
                given.squares.add((row + k) * width, lanes.square())

        loop((0, count, depth), for_rows)

    def for_row(row: Index) -> None:
        def add_panel(panel: Index, total: Lanes) -> list[Lanes]:
            return [given.tile.load(panel * _TILE + row * width) * given.beta.load(panel) + total]

        given.eta.store_sum(
            first + row, loop((0, given.stride, width), add_panel, [emitter.zero])[0]
        )
        given.variances.store_sum(first + row, given.squares.load(row * width))
        given.squares.store(row * width, emitter.zero)

    loop((0, given.spread_columns, width), for_panel)
    loop((0, count, 1), for_row)


def _emit_moments(emitter: Emitter, first: Index, count: Index) -> None:
    """The upper triangle of the second moments, and the first ones in a last line."""
    given, loop, width, depth = emitter.given, emitter.loop, _width(), _depth()

    def for_panel(panel: Index) -> None:
        def weighted(row: Index, weights: Array) -> Lanes:
            return given.tile.load(panel * _TILE + row * width) * weights.splat(first + row)

        def for_lines(line: Index) -> None:
            def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
                lanes = weighted(row, given.second)
                entries = (given.tile.splat(_place(row, line) + k) for k in range(depth))
                return [entry * lanes + old for entry, old in zip(entries, sums, strict=True)]

            for k, lanes in enumerate(loop((0, count, 1), for_row, [emitter.zero] * depth)):
                given.sums.add(panel * (given.stride + 1) + (line + k) * width, lanes)

        loop((0, (panel + width).at_most(given.num_features + 1), depth), for_lines)
        (total,) = loop(
            (0, count, 1), lambda row, old: [weighted(row, given.first) + old], [emitter.zero]
        )
        given.sums.add(panel * (given.stride + 1) + given.stride * width, total)

    loop((0, given.stride, width), for_panel)


_ARGUMENTS: dict[_Emit, dict[str, str | None]] = {
    _emit_predictors: {
        **dict.fromkeys(["beta", "panels", "squares", "eta", "variances"], "float64"),
        "spread_columns": None,
    },
    _emit_moments: dict.fromkeys(["first", "second", "sums"], "float64"),
}
