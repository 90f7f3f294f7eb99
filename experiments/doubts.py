"""Experiments run methods that are expected to fail, and report their warnings as results."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchsmc import InferenceWarning


@contextmanager
def noting_doubts(quiet: bool = False) -> Iterator[list[str]]:
    """Yields a list, which afterwards holds the `InferenceWarning` messages."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        yield doubts
    for warning in () if quiet else caught:
        print(f"{warning.category.__name__}: {warning.message}")
    doubts += [str(w.message) for w in caught if issubclass(w.category, InferenceWarning)]
