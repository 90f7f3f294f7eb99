"""Whom a sampler reports to, where its caller has names and units of its own, as a table has."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torchsmc.core.model import Theta
from torchsmc.errors import InferenceWarning, warn
from torchsmc.problems import Problem


class Audience(NamedTuple):
    #: From the model's draws to those that are logged, and by which chains are judged.
    view: Callable[[Theta], Theta] | None = None
    #: Takes each reason to doubt a finished posterior.
    report: Callable[[Problem], None] = partial(warn, category=InferenceWarning)


class Reporting:
    """A sampler's base class. It adds nothing public."""

    _audience = Audience()


def report_to(sampler: Reporting, audience: Audience) -> None:
    sampler._audience = audience
