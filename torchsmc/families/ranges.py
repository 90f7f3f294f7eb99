"""Which other family takes the outcomes that one has refused."""

import torch
from torch import Tensor

from torchsmc.families import family_type, names, registered_name
from torchsmc.families.base import Family
from torchsmc.families.parameters import CLOGLOG, LOGIT, PROBIT


def family_for(y: Tensor, refusing: type[Family]) -> str:
    """The narrowest whose rules allow all of these, and which takes the same left side."""
    hurdle = f"hurdle-{registered_name(refusing)}"
    nearest = [hurdle] if hurdle in names() and refusing.target == "number" else []
    if refusing.target == "binary":
        nearest = ["beta", "poisson"]
    # Neither a censored amount nor a share is one that a family of other amounts would suit.
    is_share = refusing.parameters[0].link in (LOGIT, PROBIT, CLOGLOG) and bool((y <= 1).all())
    amounts = [] if refusing.target == "survival" or is_share else ["gamma", "tweedie"]
    for name in [*nearest, *amounts]:
        if not any(rule.is_broken(y).any() for rule in family_type(name).rules):
            return name
    return "linear"


def forbids_zero(family: Family | type[Family]) -> bool:
    zero = torch.zeros(1, dtype=torch.float64, device="cpu")
    return any(rule.column == 0 and bool(rule.is_broken(zero)) for rule in family.rules)
