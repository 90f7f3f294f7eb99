"""Which rows of a table each rank reads."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from pathlib import Path

from torchsmc.errors import DataError
from torchsmc.problems import option
from torchsmc.runtime.ranks import Ranks
from torchsmc.tables.frames import Frame
from torchsmc.tables.held import piece_rows
from torchsmc.tables.source import WHOLE, Part, Source

#: What one rank reads of each source.
Share = dict[Source, Part]
# Of each rank's frame, to tell the frames apart and to see what their columns hold. Not sensitive.
_GLIMPSE_ROWS = 2**14


def even_share(sources: Sequence[Source], ranks: Ranks) -> Share:
    """The sources lie end to end, and each rank has as many of their bytes as any other."""
    sizes = [max(round(source.size), 1) for source in sources]
    ends = [Fraction(sum(sizes) * rank, ranks.size) for rank in (ranks.rank, ranks.rank + 1)]
    return {
        source: Part(*(min(max((end - start) / size, WHOLE.start), WHOLE.stop) for end in ends))
        for source, size, start in zip(sources, sizes, accumulate(sizes, initial=0), strict=False)
    }


def share_frames(frame: Frame, ranks: Ranks) -> tuple[list[Source], Share]:
    """The sources that all ranks plan from, and what this one reads.

    One frame that all have is shared out. Where they differ, each is its rank's share.
    """
    if ranks.size == 1:
        return [frame], {frame: WHOLE}
    require_same_files([], ranks)
    size = min(_GLIMPSE_ROWS, piece_rows(len(frame.names)))
    seen = ranks.gather((frame.num_rows, frame.glimpse(size)))
    marks = [(num_rows, glimpse.digest()) for num_rows, glimpse in seen]
    if len(set(marks)) == 1:
        return [frame], even_share([frame], ranks)
    frame.label = frame.whose = f"rank {ranks.rank}'s table"
    glimpses: list[Source] = [glimpse for num_rows, glimpse in seen if num_rows]
    return glimpses or [seen[0][1]], {frame: WHOLE} if frame.num_rows else {}


def require_same_files(paths: Sequence[Path], ranks: Ranks) -> None:
    """A rank with a frame has none. Machines may mount the same files in different places."""
    if ranks.size == 1:
        return
    if pipes := [path for path in paths if not path.is_file()]:
        cause = f"{pipes[0]} can be read only once, so ranks cannot share it"
        raise DataError(cause, kind="not-a-file", parameter="distributed", remedy="Save it first")
    lists = ranks.gather([(path.name, path.stat().st_size) for path in paths])
    for rank, files in enumerate(lists):
        if files != lists[0]:
            odd = min(set(files) ^ set(lists[0]), default=None)
            what = f"only one of them has {odd[0]} of {odd[1]:,} bytes" if odd else "in their order"
            raise DataError(
                f"ranks 0 and {rank} have different files: {what}",
                kind="ranks-differ",
                parameter="distributed",
                remedy=f"With {option('distributed', True)}, give every rank all the paths. Each "
                "reads only its share",
            )
