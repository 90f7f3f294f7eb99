"""Code run on each row in float64, with rows in lanes. Some results are kept, the rest summed."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from torchsmc.kernels.emitter import Emitter, Index, address_of, aligned, cuts
from torchsmc.kernels.predictors import register_width
from torchsmc.kernels.row_sums import Code, run_on_lanes

# Fixed, so that sums do not depend on the number of threads.
_MAX_TASKS = 8
# About 0.1 ms of them.
_TASK_ROWS = 2**13


def map_rows(
    code: Code, numbers: np.ndarray, columns: Sequence[np.ndarray], num_kept: int, num_summed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`[num_kept, rows]` and `[num_summed]`, for code of the numbers and then a row's columns.

    The last column is a weight, which is a factor of all that is summed.
    """
    count, width = len(columns[0]), _width(num_kept + num_summed)
    whole = count - count % width
    columns = [np.ascontiguousarray(each, np.float64) for each in columns]
    numbers, kept = np.ascontiguousarray(numbers), np.empty((num_kept, whole + width))
    # The last few rows are copied, and filled up with repeats that weigh nothing.
    last = np.empty((len(columns), width))
    for padded, column in zip(last, columns, strict=True):
        padded[:], padded[: count - whole] = column[-1:] if count else 0, column[whole:]
    last[-1, count - whole :] = 0
    spans = cuts(whole // width, min(count // _TASK_ROWS, _MAX_TASKS))
    tasks = [(columns, 0, start * width, stop * width) for start, stop in spans]
    tasks += [(list(last), whole, 0, width)] * (count > whole)
    sums = aligned(len(tasks), num_summed, width)
    _compile(code, len(numbers), len(columns), num_kept, width)([
        (*map(address_of, (*given, numbers, kept[:, shift:], own)), kept.shape[1], start, stop)
        for (given, shift, start, stop), own in zip(tasks, sums, strict=True)
    ])  # fmt: skip
    with np.errstate(all="ignore"):
        return kept[:, :count], sums.sum((0, 2))


def _width(num_results: int) -> int:
    """Two registers hide the latency of short code. Long code has enough to do in one."""
    return register_width("float64") * (2 if num_results < 16 else 1)


@lru_cache(maxsize=256)
def _compile(
    code: Code, num_numbers: int, num_columns: int, num_kept: int, width: int
) -> Callable[[Sequence[Sequence[int]]], None]:
    names = [f"column{k}" for k in range(num_columns)]
    arrays: dict[str, str | None] = dict.fromkeys([*names, "numbers", "kept", "sums"], "float64")
    emitter = Emitter(arrays | dict.fromkeys(["stride", "start", "stop"]), "float64", width)
    given = emitter.given
    *numbers, like = emitter.invariant(
        [*map(given.numbers.splat, range(num_numbers)), emitter.zero]
    )

    def for_rows(row: Index) -> None:
        columns = [getattr(given, name).load(row) for name in names]
        for k, lanes in enumerate(run_on_lanes(code, [*numbers, *columns], like)):
            if k < num_kept:
                given.kept.store(given.stride * k + row, lanes)
            else:
                given.sums.add((k - num_kept) * width, lanes)

    emitter.loop((given.start, given.stop, width), for_rows)
    return emitter.compile_for_tasks()
