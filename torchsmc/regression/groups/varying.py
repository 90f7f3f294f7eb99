"""The columns whose slopes vary in a block, and the way from its effects back to the user's."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torchsmc.regression.coding import Coding
from torchsmc.regression.groups.blocks import Block
from torchsmc.regression.groups.groupings import Grouping
from torchsmc.regression.variables import Variable


class Varying:
    """Columns are scaled. They are also centred where a full covariance matrix can undo that.

    Effects are numbered as the model has them: any intercept, and then the slopes.
    """

    def __init__(
        self, key: str, block: Block, grouping: Grouping, features: Sequence[Variable]
    ) -> None:
        #: Its name in the model, where a column's own could be that of another parameter.
        self.key = key
        self.block, self.grouping = block, grouping
        self._coding = Coding(features, block.terms, block.intercept)
        self.slopes = self._coding.regressors
        self.num_slopes, self.size = len(self.slopes), block.intercept + len(self.slopes)

    def expand(self, stored: np.ndarray) -> np.ndarray:
        """Its part of the model's `z`, from the stored features."""
        z = self._coding.expand(stored.astype(np.float64), np.arange(self.num_slopes))
        if self.block.intercept:
            return (z @ self._rebasing[1:, 1:] + self._rebasing[0, 1:]).astype(stored.dtype)
        return (z @ self._rebasing).astype(stored.dtype)

    @cached_property
    def to_user(self) -> np.ndarray:
        """The effects of the user's columns are this times the model's, in the model's η."""
        matrix = self._centred @ self._rebasing
        matrix[self._direct] = np.diag(self._centred.diagonal())[self._direct]  # but for rounding
        return matrix

    @cached_property
    def _direct(self) -> list[int]:
        """The effects that the model has as the user does, but scaled."""
        is_free = self.block.correlated and self.block.intercept
        return self.block.direct if is_free else list(range(self.size))

    @cached_property
    def _centred(self) -> np.ndarray:
        return self._coding.to_user()[-self.size :, -self.size :]

    @cached_property
    def _rebasing(self) -> np.ndarray:
        """From the model's effects to the coding's."""
        change = np.eye(self.size)
        change[self._direct] = (self._centred / self._centred.diagonal()[:, None])[self._direct]
        return np.linalg.inv(change)
