"""The forms that a regression's batches take."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchsmc.data.batch import Batch, leaves, refuse, refuse_nonfinite
from torchsmc.errors import DataError

_FORMS = 'batches (x, y), or dicts with "x", "y" and optionally "weights" and "offset"'


class RegressionRows(NamedTuple):
    x: Tensor
    #: `[rows]`, or `[columns, rows]` if the response has several.
    y: Tensor
    #: How often each row counts.
    weights: Tensor | None = None
    #: Added to the linear predictor.
    offset: Tensor | None = None

    @staticmethod
    def of(batch: Batch, response_columns: int = 1) -> "RegressionRows":
        x, y, weights, offset = RegressionRows(**as_dict(batch))
        flat = (None if column is None else column.reshape(-1) for column in (weights, offset))
        return RegressionRows(x, y.reshape(-1) if response_columns == 1 else y.T, *flat)


def as_dict(batch: Batch) -> dict[str, Tensor]:
    return dict(batch) if isinstance(batch, Mapping) else {"x": batch[0], "y": batch[1]}


def check_form(batch: Batch, model: str, num_features: int, response_columns: int) -> None:
    if isinstance(batch, Mapping):
        is_known = {"x", "y"} <= set(batch) <= set(RegressionRows._fields)
    else:
        is_known = isinstance(batch, tuple | list) and len(batch) == 2
    if not is_known or len(leaves(batch)) != len(batch):
        raise DataError(f"{model} takes {_FORMS}", kind="batch-form")
    columns = as_dict(batch)
    check_features(columns.pop("x"), num_features)
    for name, column in columns.items():
        width = response_columns if name == "y" else 1
        if column.shape[1:] not in ([(), (1,)] if width == 1 else [(width,)]):
            wanted = "[rows]" if width == 1 else f"[rows, {width}]"
            raise DataError(
                f"{name} must have shape {wanted}, got {list(column.shape)}",
                kind="shape",
                parameter=name,
            )
    refuse_nonfinite(batch)
    if (weights := columns.get("weights")) is not None:
        refuse(weights < 0, weights, "is a negative weight")


def check_features(x: Batch, num_features: int) -> None:
    if not isinstance(x, Tensor) or x.shape[1:] != (num_features,):
        got = list(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
        raise DataError(
            f"x must have shape [rows, {num_features} features], got {got}",
            kind="shape",
            parameter="x",
        )
