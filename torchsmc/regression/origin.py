"""Where a fit's rows came from, so that they can be read again. It is never saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsmc.errors import DataError
from torchsmc.tables.files import TableData, list_files
from torchsmc.tables.frames import is_frame
from torchsmc.tables.options import Reading


@dataclass(frozen=True)
class Origin:
    """The user's own frame, and not a copy. `data` is None if there is nothing to read again."""

    data: TableData = None
    reading: Reading = field(default_factory=Reading)

    @classmethod
    def of(cls, data: TableData, reading: Reading) -> "Origin":
        if is_frame(data):
            return cls(data, reading)
        paths: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
        try:
            # A pipe can be read only once.
            are_files = all(file.is_file() for file in list_files(paths))
        except (DataError, OSError, TypeError):
            return cls()
        return (
            cls([Path(p).expanduser().absolute() for p in paths], reading) if are_files else cls()
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Origin, ()  # a pickled fit or dataset must not carry the table

    def __deepcopy__(self, memo: object) -> "Origin":
        return self
