"""Which other family takes the outcomes that one has refused."""

import torch
from torch import Tensor

from torchsmc.families import family_type, names, registered_name
from torchsmc.families.base import Family


def family_for(y: Tensor, refusing: type[Family]) -> str:
    """The narrowest whose rules allow all of these, and which takes the same left side."""
    hurdle = f"hurdle-{registered_name(refusing)}"
    nearest = [hurdle] if hurdle in names() else []
    if refusing.target in ("binary", "trials"):
        nearest = ["beta", "poisson"]
    for name in [] if refusing.target == "survival" else [*nearest, "gamma", "tweedie"]:
        if not any(rule.is_broken(y).any() for rule in family_type(name).rules):
            return name
    return "linear"


def forbids_zero(family: Family | type[Family]) -> bool:
    zero = torch.zeros(1, dtype=torch.float64, device="cpu")
    return any(rule.column == 0 and bool(rule.is_broken(zero)) for rule in family.rules)
