"""Notes as warnings."""

import inspect
import warnings


def warn(note: str, category: type[Warning] = UserWarning) -> None:
    """Blame the user's line, however deep in the package the note came up."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("torchsmc."):
        level, frame = level + 1, frame.f_back
    warnings.warn(note, category, stacklevel=level)
