"""What the library raises and warns about."""

from importlib import import_module
from types import ModuleType


class DataError(ValueError):
    """The rows cannot be used as given."""


class RowError(DataError):
    """One row is bad. Models give its place in the batch; readers renumber it for the user."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem

    def __str__(self) -> str:
        return f"row {self.row}: {self.problem}"


class CheckpointError(ValueError):
    """A saved file is damaged, too new, or belongs to another model."""


class InferenceError(RuntimeError):
    """The sampler cannot go on, such as when no particle gives the rows any probability."""


class InferenceWarning(UserWarning):
    """The posterior may be wrong, for the reason given."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from torchsmc's '{extra}' extra: run "
            f'pip install ".[{extra}]" in a torchsmc checkout, or pip install '
            f"{module.partition('.')[0]}"
        ) from error
