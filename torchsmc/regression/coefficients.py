"""A model's draws under the table's names, and in its units."""

from torchsmc.core.model import Theta
from torchsmc.regression.design import Design
from torchsmc.results.posterior import Posterior, with_draws


def named_draws(design: Design, draws: Theta) -> Theta:
    return {name: line for term in design.terms for name, line in term.lines(draws).items()}


def in_user_units(design: Design, posterior: Posterior) -> Posterior:
    return with_draws(posterior, named_draws(design, posterior.draws))
