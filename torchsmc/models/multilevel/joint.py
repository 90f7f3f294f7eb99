"""How a model gives a posterior its effects, though posteriors are of a higher layer."""

from functools import singledispatch
from typing import TypeVar

from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import Draws
from torchsmc.errors import ArgumentTypeError

Fitted = TypeVar("Fitted", bound=Draws)


@singledispatch
def with_joint(posterior: Fitted, model: Model, draws: Theta) -> Fitted:
    """As a posterior of `model`, whose `joint` has these equally weighted draws. They were picked
    from its own, and completed. `Posterior` registers how.
    """
    raise ArgumentTypeError(
        f"posterior must be a Posterior, got a {type(posterior).__name__}", parameter="posterior"
    )
