"""What has been worked out for a batch, kept for as long as its tensors live unchanged."""

import weakref
from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

from torchsmc.data.batch import Batch, leaves, map_batch
from torchsmc.runtime import private

_Result = TypeVar("_Result")


class Held(Generic[_Result]):
    def __init__(self) -> None:
        self._entries: dict[tuple[str, int], tuple[list[int], _Result, object]] = {}

    def get(
        self, batch: Batch, weights: Tensor | None, make: Callable[[Batch, Tensor | None], _Result]
    ) -> _Result:
        tensors = leaves(batch) + ([] if weights is None else [weights])
        if any(each.is_inference() for each in tensors):  # torch does not count their changes
            return make(batch, weights)
        key = repr(map_batch(id, batch)), id(weights)
        versions = [private.count_of_writes(each) for each in tensors]
        if (entry := self._entries.get(key)) is not None and entry[0] == versions:
            return entry[1]
        # It gets aliases, so that what it keeps of them does not keep the entry alive.
        result = make(
            map_batch(Tensor.detach, batch), None if weights is None else weights.detach()
        )
        owner = weakref.ref(self)

        def forget(_: object) -> None:
            if (held := owner()) is not None:
                held._entries.pop(key, None)

        self._entries[key] = versions, result, [weakref.ref(each, forget) for each in tensors]
        return result
