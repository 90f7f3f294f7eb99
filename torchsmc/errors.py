"""What the library raises and warns about."""

import inspect
import warnings
from importlib import import_module
from types import ModuleType


class DataError(ValueError):
    """The rows cannot be used as given.

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.LinearRegression(1)
        >>> x, y = torch.tensor([[0.0], [torch.nan]]), torch.zeros(2)
        >>> try:
        ...     torchsmc.ParticleFilter(model, progress=False).fit((x, y))
        ... except torchsmc.DataError as error:
        ...     print(error)
        row 1: nan in column 0 is not finite
    """


class RowError(DataError):
    """One row is bad. Models give its place in the batch; readers renumber it for the user."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem

    def __str__(self) -> str:
        return f"row {self.row}: {self.problem}"


class CheckpointError(ValueError):
    """A saved file is damaged, too new, or belongs to another model.

    Example:
        >>> import pathlib, torchsmc
        >>> _ = pathlib.Path("notes.txt").write_text("no posterior")
        >>> try:
        ...     torchsmc.Posterior.load("notes.txt", torchsmc.models.LinearRegression(1))
        ... except torchsmc.CheckpointError as error:
        ...     print(error)
        notes.txt is truncated, damaged or not a torchsmc file
    """


class InferenceError(RuntimeError):
    """The sampler cannot go on, such as when no particle gives the rows any probability.

    The filter keeps the posterior of its last whole step.

    Example:
        >>> import torch, torchsmc
        >>> class Impossible(torchsmc.Model):
        ...     def log_prob(self, theta, y):
        ...         return theta["a"][:, None] * y - torch.inf
        >>> model = Impossible({"a": torch.distributions.Normal(0.0, 1.0)})
        >>> pf = torchsmc.ParticleFilter(model, progress=False)
        >>> try:
        ...     pf.fit(torch.ones(3))
        ... except torchsmc.InferenceError:
        ...     print(pf.posterior.num_rows)
        0
    """


class InferenceWarning(UserWarning):
    """The posterior may be wrong, for the reason given.

    Example:
        Make such a fit fail, as a pipeline with nobody watching should:

        >>> import warnings, torchsmc
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", torchsmc.InferenceWarning)
        ...     model = torchsmc.models.LogisticRegression(1)
        ...     pf = torchsmc.ParticleFilter(model, seed=0, progress=False)
        ...     posterior = pf.fit(([[0.5], [-1.0]], [1, 0]))
    """


def warn(note: str, category: type[Warning] = UserWarning) -> None:
    """Blame the user's line, however deep in the package the note came up."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("torchsmc."):
        level, frame = level + 1, frame.f_back
    warnings.warn(note, category, stacklevel=level)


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


def brief(value: object, width: int = 200) -> str:
    """A value for a message, with its middle cut out if it is long."""
    text = " ".join(str(value).split())
    return text if len(text) <= width else f"{text[: width * 3 // 4]} ... {text[-width // 4 :]}"
