"""The sds and correlations of group effects, under the table's names and in its units."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from torchsmc.core.correlations import as_entries
from torchsmc.core.model import Theta
from torchsmc.models.multilevel.groups import covariance_factor
from torchsmc.regression.design import Design
from torchsmc.regression.groups.varying import Varying


def effect_names(design: Design, varying: Varying) -> list[str]:
    """A column named "intercept" keeps its name, as among the coefficients."""
    others = chain(*(v.slopes for v in design.varying if v.grouping is varying.grouping))
    intercept = "(intercept)" if any(slope.name == "intercept" for slope in others) else "intercept"
    return [intercept] * varying.block.intercept + [slope.name for slope in varying.slopes]


def sd_names(varying: Varying) -> list[str]:
    group = varying.grouping.name
    slopes = [f"sd({slope.name} | {group})" for slope in varying.slopes]
    return [f"sd({group})"] * varying.block.intercept + slopes


def spread_names(design: Design) -> Iterator[str]:
    """In the order of `spreads`."""
    for varying in design.varying:
        yield from sd_names(varying)
        names, group = effect_names(design, varying), varying.grouping.name
        for i, later in enumerate(names if varying.block.correlated else ()):
            yield from (f"cor({earlier}, {later} | {group})" for earlier in names[:i])


def spreads(design: Design, draws: Theta) -> Iterator[Tensor]:
    """The draws of each block's sds, and then of its correlations."""
    for varying in design.varying:
        sd = draws[f"{varying.key}_sd"]
        matrix = design.target_units[1] * torch.from_numpy(varying.to_user).to(sd)
        if f"{varying.key}_cor" not in draws:
            yield from (sd * matrix.diagonal().abs()).T
            continue
        factor = matrix @ covariance_factor(draws, varying.key)
        sd = torch.linalg.vector_norm(factor, dim=2, keepdim=True)
        yield from sd[..., 0].T
        yield from as_entries((factor / sd) @ (factor / sd).mT).T
