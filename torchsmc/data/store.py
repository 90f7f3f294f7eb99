"""The base of datasets that can hand over any rows at once."""

from abc import ABC, abstractmethod

import numpy as np

from torchsmc.data.batch import Batch


class RowStore(ABC):
    """Rows with random access. Samplers read these directly, even from inside a `DataLoader`."""

    num_rows: int
    #: Neighbouring rows that a shuffle keeps together, so that reads from disk stay long.
    run_length: int = 1

    @abstractmethod
    def read(self, rows: slice | np.ndarray) -> Batch:
        """The given rows, in the given order, as tensors."""
