"""The default fit of models in plain torch, each beside its peer in one run.

A peer that finds a point, or our own built-in twin, is compared by time, and NUTS by its least ESS
a second. Where the peer gives a posterior, the two are also compared.
"""

import json
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchsmc
from experiments import users_models as zoo
from experiments.benchmarks import hierarchies
from experiments.common import add_data_flag, make_parser, report, timed
from torchsmc.core.space import Space
from torchsmc.results.diagnostics import autocorrelation_time

#: It takes the model and its rows. If it gives draws, they are `[draws, dimension]` in order.
Peer = Callable[[torchsmc.Model, Any], Tensor | None]


class Case(NamedTuple):
    problem: Callable[[], zoo.Problem]
    peers: dict[str, Peer]


def _fit(model: torchsmc.Model, rows: Any, seed: int = 0) -> torchsmc.Posterior:
    return torchsmc.ParticleFilter(model, seed=seed, progress=False).fit(rows)


def _built_in(make: Callable[[], torchsmc.Model]) -> Peer:
    def peer(model: torchsmc.Model, rows: Any) -> None:
        _fit(make().to(model.device), rows)

    return peer


def _softmax(_: torchsmc.Model, rows: Any) -> None:
    from sklearn.linear_model import LogisticRegression

    LogisticRegression(max_iter=1000).fit(*(column.numpy() for column in rows))


def _em(_: torchsmc.Model, rows: Tensor) -> None:
    from sklearn.mixture import GaussianMixture

    GaussianMixture(3, covariance_type="diag", random_state=0).fit(rows.numpy())


def _lbfgs(model: torchsmc.Model, rows: Any) -> None:
    """torch's own, from the origin of unconstrained space, to its default tolerances."""
    space, rows = Space(model), tuple(column.to(model.device) for column in rows)
    position = torch.zeros(1, space.dimension, device=model.device, requires_grad=True)
    optimiser = torch.optim.LBFGS([position], max_iter=1000, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        theta = space.constrain(position)
        value = -(model.log_prob(theta, rows).sum() + model.log_prior(theta).sum()) / len(rows[1])
        value.backward()
        return value

    optimiser.step(loss)


def _regress_sales(model: torchsmc.Model, rows: dict[str, Tensor]) -> None:
    formula = "sold ~ offset(log_hours) + (1 | shop) + (1 | product) + (1 | week)"
    table = {name: column.numpy() for name, column in rows.items()}
    torchsmc.regress(formula, table, family="poisson", device=model.device, seed=0, progress=False)


def _regress_radon(model: torchsmc.Model, rows: Any) -> None:
    table = dict(zip(("county", "floor", "y"), (column.numpy() for column in rows), strict=True))
    torchsmc.regress("y ~ floor + (1 | county)", table, device=model.device, seed=0, progress=False)


def _nuts(model: torchsmc.Model, rows: Any, num_draws: int = 300) -> Tensor:
    """NumPyro's: one chain, with as many draws of warm-up."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    def site(name: str) -> Any:
        prior = model.priors[name]
        law = getattr(distributions, type(prior).__name__)
        arguments = {key: getattr(prior, key).cpu().numpy() for key in law.arg_constraints}
        return numpyro.sample(name, law(**arguments))

    def joint(first: Any, second: Any, outcome: Any) -> None:
        theta = {name: site(name) for name in model.priors}
        if isinstance(model, zoo.BradleyTerry):
            strength = theta["tau"] * theta["z"]
            logits = theta["home"] + strength[first] - strength[second]
        else:
            lead = theta["ability"][first] - theta["difficulty"][second]
            logits = theta["slope"][second] * lead
        numpyro.sample("outcome", distributions.Bernoulli(logits=logits), obs=outcome)

    mcmc = infer.MCMC(
        infer.NUTS(joint), num_warmup=num_draws, num_samples=num_draws, progress_bar=False
    )
    mcmc.run(jax.random.key(0), *(jax.numpy.asarray(column.numpy()) for column in rows))
    draws = {name: torch.tensor(np.array(each)) for name, each in mcmc.get_samples().items()}
    return _flat({name: draws[name] for name in model.priors})


def _flat(theta: dict[str, Tensor]) -> Tensor:
    return torch.cat([each.reshape(len(each), -1).cpu().double() for each in theta.values()], 1)


def cases(folder: Path) -> dict[str, Case]:
    models = torchsmc.models
    multinomial = _built_in(partial(models.MultinomialRegression, 64, 10))
    gaussians = _built_in(partial(models.GaussianMixture, 2, 3))
    return {
        "last-layer": Case(zoo.last_layer, {"built-in": multinomial, "scikit-learn": _softmax}),
        "ratings": Case(zoo.ratings, {"NUTS": _nuts}),
        "item-response": Case(zoo.item_response, {"NUTS": _nuts}),
        "sales": Case(zoo.sales, {"regress": _regress_sales}),
        "centred-sales": Case(
            partial(zoo.sales, kind=zoo.CentredCounts), {"regress": _regress_sales}
        ),
        "radon": Case(
            lambda: hierarchies.CASES["non-centred-radon-all"](folder)[:2],
            {"regress": _regress_radon},
        ),
        "mixture": Case(zoo.mixture, {"built-in": gaussians, "scikit-learn": _em}),
        "dose-response": Case(zoo.dose_response, {"L-BFGS": _lbfgs}),
        "marketing-mix": Case(zoo.marketing_mix, {"L-BFGS": _lbfgs}),
    }


def _against_chain(posterior: torchsmc.Posterior, draws: Tensor) -> tuple[float, str]:
    """Its least ESS, and the gaps between the two, which both their errors should explain."""
    ess = len(draws) / autocorrelation_time(draws[None])
    mean, sd, error = (
        _flat({name: value[None] for name, value in each.items()})[0]
        for each in (posterior.mean, posterior.stddev, posterior.mcse)
    )
    gaps = (mean - draws.mean(0)) / (error.square() + draws.var(0) / ess).sqrt()
    found = {"rms gap, errors": gaps.square().mean().sqrt(), "sds": (sd / draws.std(0)).median()}
    return float(ess.min()), json.dumps({key: round(float(v), 3) for key, v in found.items()})


def measure(name: str, case: Case, rounds: int, seed: int, device: torch.device) -> list[list[Any]]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model, rows = case.problem()
    model.to(device)
    ours, theirs, draws = [], {peer: [] for peer in case.peers}, {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchsmc.InferenceWarning)
        for turn in range(rounds):
            posterior, seconds = timed(_fit, model, rows, seed + turn)
            ours.append(seconds)
            for peer, run in case.peers.items():
                if draws.get(peer) is None:  # a chain takes minutes, and runs once
                    start = time.perf_counter()
                    draws[peer] = run(model, rows)
                    theirs[peer].append(time.perf_counter() - start)
    ess = min(float((posterior.stddev[k] / v).square().min()) for k, v in posterior.mcse.items())
    doubts = sum(issubclass(each.category, torchsmc.InferenceWarning) for each in caught)
    later, lines = median(ours[1:] or ours), []
    for peer, times in theirs.items():
        seconds, note = median(times[1:] or times), ""
        ratio = later / seconds
        if draws[peer] is not None:
            least, note = _against_chain(posterior, draws[peer])
            ratio, note = (ess / later) / (least / seconds), f"ESS {least:.0f}, {note}"
        size = Space(model).dimension
        lines.append([name, size, ours[0], later, ess, doubts, peer, seconds, ratio, note])
    return lines


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "users_models", 4, "fits of each model")
    add_data_flag(parser)
    names = list(cases(Path()))
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    args = parser.parse_args(argv)
    header = ["Model", "Parameters", "First fit, s", "Later, s", "Least ESS", "Warnings", "Peer"]
    header += ["Its seconds", "Ratio", "Against its draws"]
    lines = []
    for name in args.cases:
        lines += measure(name, cases(args.data)[name], args.size, args.seed, args.device)
    report(args.out / "table.md", header, lines)


if __name__ == "__main__":
    main()
