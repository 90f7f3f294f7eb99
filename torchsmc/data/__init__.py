"""Datasets that are larger than memory."""
