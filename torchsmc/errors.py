"""What the library raises and warns about."""

import inspect
import warnings
from collections.abc import Collection, Iterable
from importlib import import_module
from types import ModuleType
from typing import ClassVar

from torchsmc.problems import Problem, did_you_mean


class Reported(Exception):
    """An error or a warning that holds a `Problem`, or makes one from a cause and its details."""

    default_kind: ClassVar[str]

    def __init__(
        self,
        cause: object = "",
        *more: object,
        kind: str | None = None,
        parameter: str | None = None,
        remedy: str = "",
    ) -> None:
        if not isinstance(cause, Problem):
            cause = Problem(kind or self.default_kind, str(cause), remedy, parameter)
        super().__init__(str(cause), *more)
        self.problem = cause

    @property
    def kind(self) -> str:
        """A short name for what went wrong, which stays the same when the wording changes."""
        return self.problem.kind

    @property
    def parameter(self) -> str | None:
        """The parameter, column or argument that it is about, if there is one."""
        return self.problem.parameter

    @property
    def remedy(self) -> str:
        """What to do about it, or nothing."""
        return self.problem.remedy


class ArgumentError(Reported, ValueError):
    """An argument has a value that cannot be used."""

    default_kind = "argument"


class ArgumentTypeError(Reported, TypeError):
    """An argument is of the wrong type, or unknown."""

    default_kind = "argument"


class UnsupportedError(Reported, NotImplementedError):
    """The model lacks what this needs."""

    default_kind = "unsupported"


class Note(Reported, UserWarning):
    """Something was dropped or guessed, or the model may mislead. The sampler is not in doubt."""

    default_kind = "note"


class DataError(Reported, ValueError):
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

    default_kind = "data"


class RowError(DataError):
    """One row is bad. Models give its place in the batch; readers renumber it for the user."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(f"row {row}: {cause}", kind="bad-row")
        self.row, self.cause = row, cause

    def __reduce__(self) -> tuple[type, tuple[int, str]]:
        return RowError, (self.row, self.cause)


class CheckpointError(Reported, ValueError):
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

    default_kind = "checkpoint"


class InferenceError(Reported, RuntimeError):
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

    default_kind = "inference"


class InferenceWarning(Reported, UserWarning):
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

    default_kind = "inference"


def warn(note: Problem | str, category: type[Note | InferenceWarning] = Note) -> None:
    """Blame the user's line, however deep in the package the note came up."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("torchsmc."):
        level, frame = level + 1, frame.f_back
    warnings.warn(category(note), stacklevel=level)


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


def refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    """For keyword arguments that are passed on, so that no inner function takes the blame."""
    for name in given:
        if name not in known:
            raise ArgumentTypeError(
                f"got an unexpected keyword argument {name!r}",
                kind="unknown-keyword",
                parameter=name,
                remedy=did_you_mean(name, known),
            )
