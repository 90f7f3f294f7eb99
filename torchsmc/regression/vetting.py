"""Slips in a new family, which would otherwise show as a strange error or a wrong posterior."""

from collections.abc import Iterator
from functools import cache
from typing import cast

from torchsmc.errors import UnsupportedError
from torchsmc.families import derivatives
from torchsmc.families.base import Family
from torchsmc.families.parameters import IDENTITY, LOG, LOGIT
from torchsmc.kernels.emitter import Emitter
from torchsmc.kernels.values import VOCABULARY, Value
from torchsmc.models.glm.predictors import coefficient_names
from torchsmc.regression.distributions import allowed_for


@cache
def vetted(family: Family) -> Family:
    """For any family but those of classes, whose arguments are of their own kind."""
    name = type(family).__name__
    for slip in _slips(family):
        raise UnsupportedError(f"in the family {name}, {slip}", kind="family", parameter=name)
    try:  # kernels run it on lanes, and its derivatives are found on terms
        lanes, width = cast(Value, Emitter({}, "float64", 1).zero), family.response_columns
        y = lanes if width == 1 else cast(Value, [lanes] * width)
        given = lanes, y, *[lanes] * len(family.parameters[1:])
        derivatives.curvature(family, *given)
        family.log_density(*given)
    except (AttributeError, TypeError) as error:
        raise UnsupportedError(
            f"the log density of the family {name} cannot be traced: {error}",
            kind="untraceable",
            parameter=name,
            remedy=f"Keep to {VOCABULARY}. Terms that hold no parameter may go in log_constant",
        ) from error
    return family


def _slips(family: Family) -> Iterator[str]:
    first, *later = family.parameters
    if first.has_units and first.link is not IDENTITY:
        yield f"has_units centres the target, so {first.name!r} can have it only with IDENTITY"
    if first.has_units and later and not later[0].has_units:
        yield f"{first.name!r} has units, so the second parameter must be a scale with units"
    for parameter in later:
        name, allowed = parameter.name, allowed_for(parameter)
        if name in coefficient_names():
            yield f"the name {name!r} is taken by the coefficients"
        if parameter.link is None or parameter.link.name not in (LOG.name, LOGIT.name):
            yield f"{name!r} needs the link LOG or LOGIT, or one from between()"
        if type(parameter.prior).__name__ not in allowed:
            yield f"{name!r} needs a default prior, which is one of {', '.join(allowed)}"
