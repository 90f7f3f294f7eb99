"""The rows of the built-in series: outcomes alone, `(x, y)`, or a dict with "x" and "y"."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, refuse
from torchsmc.data.series import by_row
from torchsmc.errors import DataError, brief


def x_and_y(batch: Batch) -> tuple[Tensor, Tensor]:
    """Float64 `[rows, columns]` each. With no covariates, x has no columns."""
    parts = batch if isinstance(batch, tuple) else (batch,)
    if isinstance(batch, Mapping):
        parts = (batch.get("x"), batch.get("y"))[1 - ("x" in batch) :]
        parts = parts if batch.keys() <= {"x", "y"} else ()
    if not 1 <= len(parts) <= 2 or not all(isinstance(p, Tensor) and p.ndim <= 2 for p in parts):
        got = f", and these have {brief(list(batch))}" if isinstance(batch, Mapping) else ""
        cause = f'the rows must be outcomes, (x, y), or a dict of "x" and "y"{got}'
        raise DataError(cause, kind="batch-form")
    y = by_row(parts[-1]).double()
    return by_row(parts[0]).double() if len(parts) == 2 else y[:, :0], y


def check_rows(batch: Batch, num_features: int, num_outcomes: int) -> Tensor:
    """Returns y. A gap needs no covariates."""
    x, y = x_and_y(batch)
    for values, count, name in ((x, num_features, "x"), (y, num_outcomes, "y")):
        if values.shape[1] != count:
            raise DataError(
                f"{name} has {values.shape[1]} columns, and the model takes {count}",
                kind="batch-form",
                parameter=name,
                remedy="Time runs along axis 0, and many series go in torchsmc.data.Series",
            )
        shown = values[:, 0] if count == 1 else values
        refuse(shown.isinf(), shown, "is infinite. A gap is NaN")
    is_needed = ~y.isnan().all(1, keepdim=True)
    refuse(x.isnan() & is_needed, x, "is a missing covariate. To skip the row, make its y NaN too")
    return y


def known(values: Tensor) -> Tensor:
    """With zeros in the gaps, where no derivative then meets a NaN."""
    return torch.where(values.isnan(), 0.0, values)
