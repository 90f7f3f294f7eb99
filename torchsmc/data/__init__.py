"""Datasets that are larger than memory."""

from torchsmc.data.npy import NpyDataset
from torchsmc.data.table import TableDataset

__all__ = ["NpyDataset", "TableDataset"]
