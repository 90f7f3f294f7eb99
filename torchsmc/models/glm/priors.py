"""The priors of a regression's coefficients and constants."""

import torch
from torch.distributions import (
    Beta,
    Distribution,
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Normal,
    Uniform,
)

from torchsmc.core.ordering import Sorted
from torchsmc.core.priors import entrywise, is_normal, support_of
from torchsmc.errors import ArgumentError
from torchsmc.families.parameters import scalar

DEFAULT_PRIOR = Normal(scalar(0.0), scalar(2.5))


def coefficient_priors(
    num_features: int,
    intercept: bool,
    prior: Distribution,
    intercept_prior: Distribution | None,
    predictors: tuple[int, ...] = (),
) -> dict[str, Distribution]:
    if num_features < 1:
        cause = f"num_features must be at least 1, got {num_features}"
        raise ArgumentError(cause, parameter="num_features")
    priors = {"beta": broadcast("prior", prior, (*predictors, num_features))}
    if intercept:
        own = intercept_prior or (DEFAULT_PRIOR if prior.batch_shape + prior.event_shape else prior)
        name = "intercept_prior"
        priors["intercept"] = broadcast(name, own, predictors) if predictors else single(name, own)
    return priors


def broadcast(name: str, prior: Distribution, wanted: tuple[int, ...]) -> Distribution:
    shape = prior.batch_shape + prior.event_shape
    if shape == wanted:
        return prior
    if shape not in ((), wanted[-1:]) and prior.event_shape + shape != (1,):
        cause = f"{name} must have shape [] or {list(wanted)}, got {list(shape)}"
        raise ArgumentError(cause, parameter=name)
    return prior.expand(torch.Size(wanted[: len(wanted) - len(prior.event_shape)]))


def single(name: str, prior: Distribution) -> Distribution:
    """`Model` refuses what is no distribution."""
    if isinstance(prior, Distribution):
        shape = prior.batch_shape + prior.event_shape
        if shape.numel() != 1:
            cause = f"{name} must be that of one number, got shape {list(shape)}"
            raise ArgumentError(cause, parameter=name)
    return prior


def positive_priors(**priors: Distribution) -> dict[str, Distribution]:
    for name, prior in priors.items():
        if isinstance(prior, Distribution):  # `Model` refuses anything else
            least = torch.as_tensor(getattr(support_of(prior), "lower_bound", -1), device="cpu")
            if (prior.batch_shape + prior.event_shape).numel() != 1 or (least < 0).any():
                cause = f"{name}_prior must be that of one positive number, got {prior}"
                raise ArgumentError(cause, parameter=f"{name}_prior")
    return priors


def has_one_mode(prior: Distribution) -> bool:
    """Whether the prior of a family's parameter is known to, once unconstrained."""
    if isinstance(prior, Sorted):
        return is_normal(prior.base)
    known = Beta, Exponential, Gamma, HalfCauchy, HalfNormal, InverseGamma, LogNormal, Uniform
    return type(entrywise(prior)) in known
