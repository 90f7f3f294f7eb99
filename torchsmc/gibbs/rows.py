"""The rows that a run's chains hold in memory: all of them, or one rank's shard."""

from typing import NamedTuple

from torchsmc.core.model import Model
from torchsmc.core.reading import open_stream
from torchsmc.data.batch import Batch, count_rows, merge, take, to_device
from torchsmc.data.checksum import MODULUS
from torchsmc.data.cursor import Cursor, shared_rows
from torchsmc.data.stream import MAX_BLOCK_ROWS
from torchsmc.errors import DataError
from torchsmc.problems import Problem
from torchsmc.runtime.devices import copied
from torchsmc.runtime.ranks import Ranks

# That the ranks show each other, to try the model on. Not sensitive.
_EXAMPLE_ROWS = 64


class HeldRows(NamedTuple):
    #: This rank's. An empty shard is one batch with no rows.
    batches: list[Batch]
    is_shared: bool
    #: These are alike on all ranks. The checksum ignores the order of the rows.
    example: Batch
    num_rows: int
    checksum: str
    problems: list[Problem]


def read_rows(data: object, model: Model, ranks: Ranks) -> HeldRows:
    with ranks.together():
        stream, taken = open_stream(data, model, Cursor(), begins_fit=True), list[Batch]()
        stream.open()
        while block := stream.take(MAX_BLOCK_ROWS):
            taken += block
            ranks.keep_in_touch()
        batches = merge(taken)
    shards = ranks.gather((sum(map(count_rows, batches)), stream.cursor.checksum))
    num_rows, checksum = map(sum, zip(*shards, strict=True))
    if not num_rows:
        raise DataError("the data have no rows", kind="no-rows")
    examples = batches
    if ranks.size > 1:
        own = [copied(take(batch, slice(_EXAMPLE_ROWS)), "cpu") for batch in batches[:1]]
        examples = [to_device(each, model.device) for part in ranks.gather(own) for each in part]
        if len(merge(examples)) > 1:
            cause = "the ranks' rows differ in their columns"
            raise DataError(cause, kind="mixed-batches")
    batches = batches or [take(examples[0], slice(0))]
    described = num_rows, f"{checksum % MODULUS:x}", shared_rows(shards)
    return HeldRows(batches, ranks.size > 1, examples[0], *described)
