"""Small fits of every model by every sampler. Each takes a device, and gives its posterior."""

from functools import partial

import numpy as np
import torch
from torch import distributions as d

import torchsmc
from experiments import calibration_cases, users_models
from tests.state_space.cases import Level, walk
from tests.support import KnownNoise, Untraced, line_rows, logistic_rows, make_filter
from torchsmc import models
from torchsmc.data import Series
from torchsmc.data.batch import take
from torchsmc.kernels.compiler import torch_twins
from torchsmc.rejuvenators import AdaptiveBatchGibbs, KernelShrinkage, MetropolisHastings

PARTICLES = 64
SHORT_CHAINS = {"num_draws": 8, "burn_in": 8}


def simulated(name, num_rows=200):
    """A case of the calibration: its model, and rows that it could have made."""
    case = calibration_cases.CASES[name]
    rows = case.simulate(np.random.default_rng(0))[1]
    cut = lambda part: torch.from_numpy(part[:num_rows])  # noqa: E731
    return case.model(), tuple(map(cut, rows)) if isinstance(rows, tuple) else cut(rows)


def seeded(make, *sizes):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return make(*sizes)


def filtered(problem, device, particles=PARTICLES, **options):
    model, rows = problem()
    posterior = make_filter(model.to(device), particles, **options).fit(rows)
    assert posterior.log_predictive(rows).isfinite().all() and posterior.summary()
    return posterior


def by_gibbs(problem, device, **options):
    model, rows = problem()
    sampler = torchsmc.GibbsSampler(model.to(device), 2, seed=0, progress=False, **options)
    sampler.fit(rows, **SHORT_CHAINS)
    sampler.load_state_dict(sampler.state_dict())
    return sampler.fit(rows, 10)


def by_torch_chains(problem, device):
    """As a user's own `LatentModel` runs."""
    with torch_twins():
        return by_gibbs(problem, device, collapsed=False, batch_size=10)


def updated(device):
    rows, pf = logistic_rows(6000), make_filter(models.LogisticRegression(3).to(device), PARTICLES)
    pf.fit(take(rows, slice(3000)))
    pf.load_state_dict(pf.state_dict())
    pf.update(take(rows, slice(3000, 3010)))
    pf.update(take(rows, slice(3010, 5000)))
    pf.verify(take(rows, slice(5000)))
    return pf.update(take(rows, slice(5000, None)), discount=0.9)


def asked(device):
    rows = line_rows(200)
    posterior = filtered(lambda: (models.LinearRegression(2), rows), device)
    answers = [
        *posterior.predict_interval(rows[0]),
        posterior.simulate(rows[0], 5, seed=0),
        posterior.predict(rows[0]),
        *posterior.quantile([0.1, 0.9]).values(),
        *posterior.sample(3).values(),
        *posterior.map(lambda theta: {"twice": 2 * theta["beta"]}).mcse.values(),
    ]
    assert all(each.isfinite().all() for each in answers)
    assert str(posterior.loo(rows, progress=False)) and str(posterior.check(rows, progress=False))
    return torchsmc.Posterior.from_state_dict(posterior.state_dict(), posterior.model)


def with_effects(device):
    model, rows = simulated("groups as rows", 30)
    return model.with_effects(filtered(lambda: (model, rows), device), rows, seed=0).joint


def sparse_rows(num_rows=300, width=6):
    x, y = logistic_rows(num_rows, width)
    return models.LogisticRegression(width), ((x * (x.abs() > 1)).to_sparse_csr(), y)


def table(num_rows=150):
    random = np.random.default_rng(0)
    x, z, noise = random.normal(size=(3, num_rows))
    shop = np.arange(num_rows) % 6
    y = x + random.normal(size=6)[shop] + noise
    counts = random.poisson(np.exp(1 + y / 3)) * (random.random(num_rows) < 0.7)
    return {
        **{"x": x, "z": z, "y": y, "flag": y > 0, "count": counts, "rest": 1 + shop},
        **{"amount": np.exp(y / 2), "spent": np.exp(y / 2) * (counts > 0), "share": 1 / (1 + 2**y)},
        **{"shop": shop.astype(str), "side": np.where(z > 0, "a", "b"), "se": np.exp(z / 4)},
        **{"grade": np.digitize(y, [-1, 1]), "day": np.arange(num_rows)},
    }


def regressed(formula, device, **options):
    options = {"num_particles": PARTICLES} | options if "num_draws" not in options else options
    return torchsmc.regress(formula, table(), device=device, seed=0, progress=False, **options)


def formula_fit(formula, device, **options):
    fit, rows = regressed(formula, device, **options), table()
    assert fit.predict(rows).isfinite().all() and fit.simulate(rows, 3).isfinite().all()
    assert fit.summary()
    return fit.posterior


def questioned(formula, device, **options):
    fit, rows = regressed(formula, device, **options), table()
    answers = [
        *fit.predict_interval(rows),
        *fit.predict_interval(rows, of="mean", population=True),
        fit.simulate(rows | {"shop": np.char.add(rows["shop"], "new")}, 3, of="mean"),
        *fit.average(rows, by="side").mean.values(),
        *fit.effect_of("x", rows, by="side").posterior.mean.values(),
    ]
    assert all(each.isfinite().all() for each in answers) and fit.summary()
    assert str(fit.loo(rows, progress=False)) and str(fit.check(rows, progress=False))
    assert "|" not in formula or str(fit.effects("shop"))
    return fit.posterior


class Smoothing(torchsmc.SequenceModel):
    def __init__(self):
        super().__init__({"gain": d.Beta(1.0, 1.0), "sigma": d.LogNormal(0.0, 1.0)})

    def start(self, theta, row):
        return torch.zeros_like(theta["gain"])

    def step(self, theta, level, row):
        return level + theta["gain"] * (row - level), d.Normal(level, theta["sigma"]).log_prob(row)

    def draw(self, theta, level, row):
        return d.Normal(level, theta["sigma"]).sample()


def local_level():
    def matrices(theta):
        noises = {"transition_covariance": theta["step"], "observation_covariance": theta["noise"]}
        start = {"initial_mean": 0.0, "initial_covariance": 4.0}
        return {"transition": 1.0, "observation": 1.0, **noises, **start}

    return models.LinearGaussian(Level().priors, matrices)


def sequence(make, device, length=6, **options):
    values = walk(2 * length + 1)
    rows = Series(values[:-1], torch.arange(2 * length) % 2)
    pf = make_filter(make().to(device), PARTICLES, **options)
    pf.fit(rows)
    pf.load_state_dict(pf.state_dict())
    later = Series(values[-1:], torch.zeros(1, dtype=torch.int64))
    posterior = pf.update(later)
    answers = [posterior.forecast(later, 8), *posterior.filtered(rows), *posterior.smoothed(rows)]
    assert all(each.isfinite().all() for each in answers)
    return posterior


def untraced(make, device):
    """In torch, step by step, as a model that cannot be traced is."""
    with torch_twins():
        return sequence(make, device, rejuvenator=_ONE_STEP)


def in_time(formula, device, **options):
    rows = {name: column[:8] for name, column in table().items()}
    options |= {"time": "day", "num_particles": PARTICLES, "seed": 0, "progress": False}
    fit = torchsmc.regress(formula, rows, device=device, **options)
    later = {"day": [8, 9], "x": [0.0, 1.0]}
    assert all(each.isfinite().all() for each in fit.predict_interval(later))
    assert fit.components(rows) and fit.summary()
    assert "arma" not in formula or str(fit.one_step(rows))
    return fit.posterior


def _each(function, names, label="{}", **options):
    return {label.format(n): partial(function, partial(simulated, n), **options) for n in names}


def _formulas(function, *lines):
    return {
        ", ".join([formula, *map(str, options.values())]): partial(function, formula, **options)
        for formula, options in lines
    }


_REGRESSIONS = (
    *("logistic", "probit", "Poisson", "binomial", "negative binomial", "gamma", "Student-t"),
    *("Weibull", "ordinal", "multinomial", "sparse logistic", "sparse hierarchy"),
)
_LATENT = ("linear lasso", "probit lasso", "Markov mixture", "latent classes", "Gaussian mixture")
_COLLAPSED = ("infinite classes", "Dirichlet process", "LDA")
_USERS = ("user's logistic, sampled", "user's curve", "user's hierarchy", "user's mixture")
# One cheap step in place of each move still runs all of the model's own code.
_ONE_STEP = MetropolisHastings("random_walk", num_steps=1)
_MOVES = {
    "textbook": {"surrogate": False},
    "residual": {"surrogate": False, "resampling": "residual"},
    "shrinkage": {"rejuvenator": KernelShrinkage(), "start_rows": 50},
    **{
        kind: {"rejuvenator": MetropolisHastings(kind, num_steps=2)}
        for kind in ("mixture", "hmc", "within_gibbs")
    },
}
_FAMILIES = {
    "count": ("zero-inflated-poisson", "hurdle-negative-binomial"),
    "spent": ("hurdle-gamma", "tweedie"),
    "amount": ("lognormal",),
    "share": ("beta",),
    "cbind(count, rest)": ("beta-binomial",),
}
CASES = {
    **_each(filtered, (*_REGRESSIONS, *_USERS, *_LATENT, *_COLLAPSED[:2])),
    **_each(filtered, _LATENT, "{}, Gibbs move", rejuvenator=AdaptiveBatchGibbs(10, num_steps=2)),
    **_each(by_torch_chains, _LATENT, "{}, chains"),
    **_each(by_gibbs, (*_COLLAPSED, "crossed groups", "nested groups"), "{}, chains"),
    **{
        f"move: {name}": partial(filtered, lambda: (KnownNoise(), line_rows(100)), **options)
        for name, options in _MOVES.items()
    },
    "untraced": partial(filtered, lambda: (Untraced(), line_rows(3000))),
    "module": partial(filtered, partial(seeded, users_models.last_layer, 200, 3, 3)),
    "ratings": partial(filtered, partial(seeded, users_models.ratings, 400, 32)),
    "items": partial(filtered, partial(seeded, users_models.item_response, 600, 30, 4)),
    "many rows": partial(filtered, partial(simulated, "logistic, sampled", 40_000)),
    "sparse rows": partial(filtered, sparse_rows),
    "updates": updated,
    "questions": asked,
    "groups as rows": with_effects,
    **_formulas(
        formula_fit,
        *((f"{y} ~ x", {"family": name}) for y, names in _FAMILIES.items() for name in names),
        ("flag ~ x", {"link": "cloglog"}),
        ("y | se(se) ~ x", {}),
        ("Surv(amount, flag) ~ x", {"family": "lognormal"}),
        ("y ~ x; sigma ~ z", {}),
        ("y ~ s(x, k=5)", {}),
        ("y ~ x * z", {"priors": {".": "horseshoe()"}}),
        ("y ~ x + (1 | shop); sigma ~ (1 | shop)", {}),
        ("y ~ x + (x | shop)", {"sampler": "filter"}),
        ("y ~ x + (1 | shop)", {"sampler": "filter", "family": "student"}),
        ("y ~ x + (1 | shop)", {"family": "student", **SHORT_CHAINS}),
        ("grade ~ x + (1 | shop)", {"family": "ordinal", **SHORT_CHAINS}),
        ("count ~ x + (x || shop)", {"family": "negative-binomial", **SHORT_CHAINS}),
    ),
    **_formulas(
        questioned,
        ("count ~ x + side", {"family": "poisson"}),
        ("y ~ x + side + (x | shop)", SHORT_CHAINS),
    ),
    "sequence": partial(sequence, Smoothing),
    "hidden Markov": partial(sequence, partial(models.HiddenMarkov, 2)),
    "Garch": partial(sequence, models.Garch),
    "Kalman": partial(sequence, local_level),
    "state space": partial(sequence, Level),
    "volatility": partial(sequence, models.StochasticVolatility),
    "sequence, untraced": partial(untraced, Smoothing),
    "in time": partial(in_time, "y ~ x + level()", rejuvenator=_ONE_STEP),
    "in time, with arma": partial(in_time, "y ~ x + level() + arma(1, 0)"),
}
_BRIEFLY = (
    *("negative binomial", "user's mixture", "linear lasso", "Markov mixture", "latent classes"),
    *("hidden Markov", "Garch", "volatility", "state space"),
    *("count ~ x, zero-inflated-poisson", "count ~ x, hurdle-negative-binomial"),
    *("share ~ x, beta", "cbind(count, rest) ~ x, beta-binomial", "y ~ x; sigma ~ z"),
)
#: Those that take more than a second or so on the pretend GPU, and are not the only one of a kind.
LONG = {
    *_BRIEFLY,
    *("Student-t", "Gaussian mixture", "y ~ x + (x | shop), filter", "in time, with arma"),
    "y ~ x * z, {'.': 'horseshoe()'}",
    *("sparse hierarchy", "user's hierarchy", "items", "move: textbook", "move: residual"),
    *("crossed groups, chains", "nested groups, chains", "spent ~ x, tweedie", "groups as rows"),
    *("y ~ x + (1 | shop); sigma ~ (1 | shop)", "y ~ x + (1 | shop), filter, student"),
    *(name for name in CASES if name.endswith("8, 8") and "side" not in name),
}
CASES |= {f"{name}, briefly": partial(CASES[name], rejuvenator=_ONE_STEP) for name in _BRIEFLY}
