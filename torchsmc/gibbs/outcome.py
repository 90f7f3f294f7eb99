"""A run's draws as a posterior, and the reasons to doubt it."""

import copy
import math
from dataclasses import replace

import torch

from torchsmc.core import labels
from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.data.ledger import Ledger
from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.origin import ChainOrigin
from torchsmc.gibbs.run import Run
from torchsmc.models.multilevel.model import MultilevelRegression
from torchsmc.problems import Problem
from torchsmc.results import diagnostics
from torchsmc.results.parts import Parts
from torchsmc.results.posterior import Posterior, assemble, parts_of
from torchsmc.runtime.devices import copied


def posterior_of(model: Model, run: Run, origin: ChainOrigin, ledger: Ledger) -> Posterior:
    described = {"collapsed": origin["collapsed"], "method": _method(model, run, origin)}

    def as_parts(by_chain: Theta, stride: int = 1) -> Parts:
        draws = {k: v.flatten(0, 1).to(model.device) for k, v in by_chain.items()}
        count, thin = count_particles(draws), run.choice["thin"] * run.stride * stride
        return Parts(
            model,
            draws,
            torch.full((count,), -math.log(count), dtype=torch.float64, device=model.device),
            num_rows=origin["num_rows"],
            ledger=ledger.copy(),
            num_chains=count_particles(by_chain),
            info={**copy.deepcopy(run.choice), "thin": thin, **described},
            checksum=origin.get("unordered_checksum"),
        )

    joint = None
    if run.joint:
        moments = copied(run.joint.moments(), model.device)
        joint = replace(as_parts(run.joint.draws(), run.joint.stride), moments=moments)
    return assemble(replace(as_parts(run.joined_draws()), joint=joint))


def _method(model: Model, run: Run, origin: ChainOrigin) -> str:
    rows, size = f"{origin['num_rows']:,} rows", run.choice["batch_size"]
    if isinstance(model, MultilevelRegression):
        return f"Ran Markov chains over the coefficients, sds and group effects, on all {rows}."
    kind = "collapsed Gibbs chains" if origin["collapsed"] else "Gibbs chains"
    how = "as compiled loops" if origin["compiled"] else "in torch"
    if 1 <= size < origin["num_rows"]:
        return f"Ran {kind} {how}, on {rows} in batches of {size:,.0f}."
    return f"Ran {kind} {how}, on all {rows}."


def find_problems(posterior: Posterior, chains: Chains) -> list[Problem]:
    # Aligning the labels of large draws is slow, so it is done only for a check that needs it.
    model = chains.model
    draws = parts_of(posterior).draws if labels.is_exchangeable(model) else posterior.draws
    by_chain = {name: value.unflatten(0, (chains.num_chains, -1)) for name, value in draws.items()}
    problems = diagnostics.find_problems(chains.monitored(by_chain))
    if of_model := abilities_of(model).problems:
        problems += of_model(posterior.draws, posterior.log_weights, chains.num_rows)
    return problems
