"""A pass over dense rows for one particle, in float64: predictors, terms, and the Gram matrix.

With a few dozen columns, torch's products run at a fifth of this speed. A tile of rows is copied
to a scratch array, with a column of ones and padded to whole panels, and lanes hold its columns.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.compiler import thread_map
from torchsmc.kernels.emitter import Emitter, Index, aligned, cuts, has_wide_registers
from torchsmc.kernels.lanes import Lanes

# Rows in the scratch array. More would leave the second cache at 1,000 columns.
_TILE = 64
# Fixed, so that sums do not depend on the number of threads.
_MAX_TASKS = 16
# A task has at least this many rows, and eight for each column, to repay its own Gram matrix.
_TASK_ROWS = 2**13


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
    given = {"beta": beta, "panels": panels, "eta": out[0], "variances": out[1]}
    given["spread_columns"] = 0 if factor is None else size
    _run(_emit_predictors, x, None, lambda: {**given, "squares": aligned(_TILE, _width())})
    return torch.from_numpy(out[0]), torch.from_numpy(out[1])


def moments(x: Tensor, rows: Tensor | None, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Σ first · x and Σ second · x x', over these rows or all. The weights are those rows' own."""
    size, stride = x.shape[1] + 1, _stride(x)
    given = {"first": first.contiguous().numpy(), "second": second.contiguous().numpy()}
    parts = _run(_emit_moments, x, rows, lambda: {**given, "sums": aligned(stride + 1, stride)})
    sums = torch.from_numpy(sum(part["sums"] for part in parts))
    upper = sums[:size, :size].triu()
    return sums[-1, :size], upper + upper.triu(1).T


def map_rows(formula: Any, columns: Sequence[Tensor], numbers: Tensor, num_outputs: int) -> Tensor:
    """`formula(columns, numbers)` for each row: `[outputs, rows]`. Equal ones share a kernel."""
    count, width = len(columns[0]), _width()
    inputs = torch.empty(len(columns), count + -count % width, dtype=torch.float64, device="cpu")
    inputs[:, count:] = 0
    for row, column in zip(inputs, columns, strict=True):
        row[:count] = column
    outputs, stride = inputs.new_empty(num_outputs, inputs.shape[1]), inputs.shape[1]
    function = _compile_map(formula, len(columns), len(numbers))
    given = {"inputs": inputs.numpy(), "outputs": outputs.numpy(), "stride": stride}
    given["numbers"] = numbers.double().contiguous().numpy()
    spans = cuts(stride // width, min(count // _TASK_ROWS, torch.get_num_threads()))
    thread_map(lambda span: function(**given, start=span[0] * width, stop=span[1] * width), spans)
    return outputs[:, :count]


@cache
def _compile_map(formula: Hashable, num_columns: int, num_numbers: int) -> Callable[..., None]:
    arrays: dict[str, str | None] = dict.fromkeys(["inputs", "numbers", "outputs"], "float64")
    emitter = Emitter(arrays | dict.fromkeys(["stride", "start", "stop"]), "float64", _width())
    given = emitter.given
    numbers = emitter.invariant([given.numbers.splat(place) for place in range(num_numbers)])

    def for_rows(row: Index) -> None:
        columns = [given.inputs.load(given.stride * k + row) for k in range(num_columns)]
        for k, lanes in enumerate(formula(columns, numbers)):  # type: ignore[operator]
            given.outputs.store(given.stride * k + row, lanes)

    emitter.loop((given.start, given.stop, _width()), for_rows)
    return emitter.compile()


def _stride(x: Tensor) -> int:
    return (x.shape[1] // _width() + 1) * _width()


def _run(
    emit: Any, x: Tensor, rows: Tensor | None, arguments: Callable[[], dict[str, Any]]
) -> list[dict[str, Any]]:
    """Call a kernel on spans of the rows, each with `arguments` of its own."""
    values, count = x.contiguous().numpy(), len(x) if rows is None else len(rows)
    function = _compile(emit, values.dtype.name, rows is not None)
    shared = {"x": values, "rows": 0 if rows is None else rows.contiguous().numpy()}
    shared |= {"num_features": x.shape[1], "stride": _stride(x)}

    def task(span: tuple[int, int]) -> dict[str, Any]:
        own, tile = arguments(), aligned(_TILE, _stride(x))
        tile[:, x.shape[1]] = 1
        function(**shared, **own, tile=tile, start=span[0], stop=span[1])
        return own

    return thread_map(task, cuts(count, min(count // max(_TASK_ROWS, 8 * x.shape[1]), _MAX_TASKS)))


@cache
def _compile(emit: Any, dtype: str, picks_rows: bool) -> Callable[..., None]:
    arguments = {"x": dtype, "rows": "int64", "tile": "float64", **_ARGUMENTS[emit]}
    integers = dict.fromkeys(["num_features", "stride", "start", "stop"])
    emitter = Emitter(arguments | integers, "float64", _width())
    given = emitter.given

    def for_tile(first: Index) -> None:
        count = (given.stop - first).at_most(_TILE)

        def copy_row(row: Index) -> None:
            source = (
                given.rows.index(first + row) if picks_rows else first + row
            ) * given.num_features
            copy = lambda k: given.tile.copy(row * given.stride + k, given.x, source + k)  # noqa: E731
            emitter.loop((0, given.num_features, 1), copy)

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
                entries = (
                    given.tile.splat((row + k) * given.stride + column) for k in range(depth)
                )
                return [entry * factor + old for entry, old in zip(entries, sums, strict=True)]

            # The factor is zero above its diagonal.
            sums = loop((panel, given.spread_columns, 1), for_column, [emitter.zero] * depth)
            for k, lanes in enumerate(sums):
                given.squares.add((row + k) * width, lanes.square())

        loop((0, count, depth), for_rows)

    def for_row(row: Index) -> None:
        def add_panel(panel: Index, total: Lanes) -> list[Lanes]:
            return [given.tile.load(row * given.stride + panel) * given.beta.load(panel) + total]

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
        def weighted(row: Index, weights: Any) -> Lanes:
            return given.tile.load(row * given.stride + panel) * weights.splat(first + row)

        def for_lines(line: Index) -> None:
            def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
                lanes = weighted(row, given.second)
                entries = (given.tile.splat(row * given.stride + line + k) for k in range(depth))
                return [entry * lanes + old for entry, old in zip(entries, sums, strict=True)]

            for k, lanes in enumerate(loop((0, count, 1), for_row, [emitter.zero] * depth)):
                given.sums.add((line + k) * given.stride + panel, lanes)

        loop((0, (panel + width).at_most(given.num_features + 1), depth), for_lines)
        (total,) = loop(
            (0, count, 1), lambda row, old: [weighted(row, given.first) + old], [emitter.zero]
        )
        given.sums.add(given.stride * given.stride + panel, total)

    loop((0, given.stride, width), for_panel)


_ARGUMENTS: dict[Any, dict[str, str | None]] = {
    _emit_predictors: {
        **dict.fromkeys(["beta", "panels", "squares", "eta", "variances"], "float64"),
        "spread_columns": None,
    },
    _emit_moments: dict.fromkeys(["first", "second", "sums"], "float64"),
}
