"""Batches, their sources, and datasets that are larger than memory."""

from typing import TYPE_CHECKING

from torchsmc.data.npy import NpyDataset
from torchsmc.data.series import Series

if TYPE_CHECKING:
    from torchsmc.regression.dataset import TableDataset

__all__ = ["NpyDataset", "Series", "TableDataset"]


def __getattr__(name: str) -> type:
    # It is public here, but belongs to a higher layer, which must not load with this one.
    if name == "TableDataset":
        from torchsmc.regression.dataset import TableDataset

        return TableDataset
    raise AttributeError(f"module 'torchsmc.data' has no attribute {name!r}")
