"""Sparse rows: a CSR tensor with sorted, distinct columns in each row. None is made dense.

torch has few operations on these, so the rest work on their three arrays.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import DataError
from torchsmc.runtime.devices import spend_sparse_warning


def is_sparse(values: object) -> bool:
    """Whether this is a sparse matrix of torch or SciPy, in any layout."""
    if isinstance(values, Tensor):
        return values.layout != torch.strided
    return hasattr(values, "tocsr")


def parts(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where each row's entries start, and the entries' columns and values."""
    return matrix.crow_indices(), matrix.col_indices(), matrix.values()


def from_parts(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """Indices are int32 wherever they fit, so a kernel compiles for one type."""
    spend_sparse_warning()
    index = torch.int32 if max(len(values), len(starts), width) < 2**31 else torch.int64
    starts, columns = starts.to(index).contiguous(), columns.to(index).contiguous()
    shape = (len(starts) - 1, width)
    return torch.sparse_csr_tensor(
        starts, columns, values.contiguous(), shape, device=values.device, check_invariants=False
    )


def as_rows(matrix: Any) -> Tensor:
    """Any sparse matrix as rows, which share its memory where they can. A vector becomes dense."""
    spend_sparse_warning()
    if not isinstance(matrix, Tensor):
        if matrix.ndim == 1:
            return torch.from_numpy(matrix.toarray())
        _require_matrix(matrix.shape, matrix.ndim == 2 and matrix.dtype.kind in "biuf")
        csr = matrix.tocsr()
        wide = csr.dtype.kind == "u" and csr.dtype.itemsize > 1
        arrays = (csr.indptr, csr.indices, csr.data.astype(np.int64) if wide else csr.data)
        starts, columns, values = (
            torch.from_numpy(np.require(a, None, ["C", "W"])) for a in arrays
        )
    elif matrix.ndim == 1:
        return matrix.detach().to_dense()
    else:
        _require_matrix(matrix.shape, matrix.ndim == 2 and not matrix.dense_dim())
        matrix = matrix.detach()
        if matrix.layout != torch.sparse_csr:
            matrix = matrix.to_sparse_coo().coalesce().to_sparse_csr()
        starts, columns, values = parts(matrix)
    return _canonical(starts, columns, values, matrix.shape[1])


def _require_matrix(shape: Sequence[int], is_matrix: bool) -> None:
    if not is_matrix:
        raise DataError(
            f"sparse rows must be a matrix of real numbers, got shape {list(shape)}",
            kind="sparse-rows",
            remedy="Make it dense",
        )


def _canonical(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    # Neither library checks indices by default, and kernels trust them.
    count = int(starts[-1])
    is_whole = starts[0] == 0 and count <= min(len(columns), len(values))
    columns, values = columns[:count], values[:count]
    low, high = columns.aminmax() if len(columns) else (0, -1)
    if not is_whole or (starts.diff() < 0).any() or low < 0 or high >= width:
        raise DataError("the sparse matrix has indices outside its shape", kind="damaged-matrix")
    rises = columns.new_ones(count + 1, dtype=torch.bool)
    torch.gt(columns[1:], columns[:-1], out=rises[1:count])
    if rises.index_fill_(0, starts.long(), True).all():
        return from_parts(starts, columns, values, width)
    places = torch.stack([torch.repeat_interleave(starts.diff().long()), columns.long()])
    shape = (len(starts) - 1, width)
    entries = torch.sparse_coo_tensor(
        places, values, shape, device=values.device, check_invariants=False
    )
    return from_parts(*parts(entries.coalesce().to_sparse_csr()), width)


def take(matrix: Tensor, rows: slice | Tensor) -> Tensor:
    """A slice shares the columns and values. An index tensor copies them."""
    (starts, columns, values), width = parts(matrix), matrix.shape[1]
    if isinstance(rows, slice):
        span = range(len(matrix))[rows]
        if span == range(len(matrix)):  # which spares a GPU two waits
            return matrix
        if span.step == 1:
            starts = starts[span.start : span.start + len(span) + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            return from_parts(starts - entries.start, columns[entries], values[entries], width)
        rows = torch.arange(len(span), device=matrix.device) * span.step + span.start
    rows = rows.to(matrix.device)
    first = starts[:-1].index_select(0, rows)
    lengths = starts[1:].index_select(0, rows) - first
    ends = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    count = int(ends[-1])
    index = starts.dtype if count < 2**31 else torch.int64
    picks = (first - ends[:-1]).to(index).repeat_interleave(lengths.to(index), output_size=count)
    picks += torch.arange(count, dtype=index, device=matrix.device)
    return from_parts(ends, columns.index_select(0, picks), values.index_select(0, picks), width)


def join(matrices: Sequence[Tensor]) -> Tensor:
    starts, columns, values = zip(*map(parts, matrices), strict=True)
    ends = torch.cat([part.diff() for part in starts]).cumsum(0)
    ends = torch.nn.functional.pad(ends, (1, 0))
    return from_parts(ends, torch.cat(columns), torch.cat(values), matrices[0].shape[1])


def place_of(matrix: Tensor, entry: int) -> tuple[int, int]:
    """The row and column of a stored entry."""
    starts, columns, _ = parts(matrix)
    return int(torch.searchsorted(starts, entry, right=True)) - 1, int(columns[entry])
