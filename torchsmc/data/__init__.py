"""Datasets that are larger than memory."""

from torchsmc.data.npy import NpyDataset

__all__ = ["NpyDataset"]
