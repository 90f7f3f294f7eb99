"""Asking a model for new outcomes."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Generator

from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.model import Model
from torchsmc.errors import UnsupportedError
from torchsmc.runtime import rng


@contextmanager
def drawing(model: Model, generator: Generator) -> Iterator[None]:
    """For a model's methods that use the global RNG."""
    with running(model), rng.borrowed_global_rng(generator):
        yield


def require_simulate(model: Model) -> None:
    """Refuse a model that has no `simulate`, or one that was written for another likelihood."""
    abilities = abilities_of(model)
    if not abilities.defined.simulate:
        Model.simulate(model, {}, None)
    if abilities.has_stale_simulate:
        raise UnsupportedError(
            f"{type(model).__name__} changes the likelihood but inherits simulate, which would "
            "draw from the old one",
            kind="stale-simulate",
            parameter="simulate",
            remedy="Define simulate(theta, x) beside it. If the outcomes are as before, that "
            "can return super().simulate(theta, x)",
        )
