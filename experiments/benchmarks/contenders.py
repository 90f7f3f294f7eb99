"""Each way of fitting a logistic regression with N(0, 2.5) priors, in a process of its own.

    python -m experiments.benchmarks.contenders NAME TABLE.npz SEED...

prints one line of JSON. This file imports no sampler until it is asked for one, so that import
times and peak memory are each contender's own.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

SCALE = 2.5
NUM_DRAWS = 1000
Result = dict[str, Any]
Fit = Callable[[np.ndarray, np.ndarray, int], Result]


def peak_megabytes() -> float:
    # getrusage would report the parent's peak, which a child inherits.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def summarise(draws: Any, weights: Any = None, **more: Any) -> Result:
    draws = np.asarray(draws, float)
    mean = np.average(draws, 0, weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    return {"mean": mean.tolist(), "sd": sd.tolist(), **more}


def ours(user_written: bool = False, surrogate: bool = True) -> Fit:
    import torch
    from torch.distributions import Bernoulli, Normal

    from torchsmc import Model, ParticleFilter
    from torchsmc.models import LogisticRegression

    class PlainLogistic(Model):
        def __init__(self, size: int) -> None:
            super().__init__({"beta": Normal(torch.zeros(size), SCALE)})

        def log_prob(self, theta: dict[str, torch.Tensor], batch: Any) -> torch.Tensor:
            x, y = batch
            return Bernoulli(logits=theta["beta"] @ x.T).log_prob(y)

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Result:
        size = x.shape[1]
        model = PlainLogistic(size) if user_written else LogisticRegression(size, intercept=False)
        result = ParticleFilter(model, surrogate=surrogate, seed=seed, progress=False).fit((x, y))
        counts = {"accesses": result.accesses, "log_evidence": result.log_evidence}
        return summarise(result.draws["beta"], result.log_weights.exp().numpy(), **counts)

    return fit


def scikit_learn() -> Fit:
    from sklearn.linear_model import LogisticRegression

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Result:
        model = LogisticRegression(C=SCALE**2, solver="newton-cholesky", fit_intercept=False)
        return {"mean": model.fit(x, y).coef_[0].tolist()}

    return fit


def with_jax_compile_time(fit: Fit) -> Fit:
    import jax

    spent = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: spent.append(seconds * ("/compile/" in event))
    )
    return lambda x, y, seed: {**fit(x, y, seed), "compile": sum(spent)}


def numpyro_sampler(given_mode: bool, subsample: int | None = None) -> Fit:
    """NUTS with a dense mass matrix. HMCECS follows NumPyro's own example: blocks of ten rows,
    and a Taylor proxy at the mode."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    from experiments.datasets import newton_fit

    def model(x: Any, y: Any) -> None:
        beta = numpyro.sample(
            "beta", distributions.Normal(0, SCALE).expand([x.shape[1]]).to_event()
        )
        with numpyro.plate("rows", len(y), subsample_size=subsample):
            logits = numpyro.subsample(x, event_dim=1) @ beta
            labels = numpyro.subsample(y, event_dim=0)
            numpyro.sample("y", distributions.Bernoulli(logits=logits), obs=labels)

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Result:
        kernel, warmup = infer.NUTS(model, dense_mass=True), NUM_DRAWS
        if given_mode:  # then only the step size is left to warm up
            mode, precision = newton_fit(x, y)
            start, warmup = {"beta": jax.numpy.asarray(mode)}, NUM_DRAWS // 5
            kernel = infer.NUTS(
                model,
                dense_mass=True,
                inverse_mass_matrix=np.linalg.inv(precision),
                adapt_mass_matrix=False,
                init_strategy=infer.init_to_value(values=start),
            )
        if subsample:
            proxy = infer.HMCECS.taylor_proxy(start)
            kernel = infer.HMCECS(kernel, num_blocks=subsample // 10, proxy=proxy)
        mcmc = infer.MCMC(kernel, num_warmup=warmup, num_samples=NUM_DRAWS, progress_bar=False)
        field = "hmc_state.num_steps" if subsample else "num_steps"
        mcmc.run(jax.random.key(seed), *map(jax.numpy.asarray, (x, y)), extra_fields=[field])
        gradients = int(mcmc.get_extra_fields()[field].sum())  # warm-up is left uncounted
        return summarise(mcmc.get_samples()["beta"], accesses=gradients * (subsample or len(y)))

    return with_jax_compile_time(fit)


def blackjax_smc() -> Fit:
    """Adaptive tempering with HMC moves, whose mass matrix follows the particles."""
    import blackjax
    import jax
    import jax.numpy as jnp

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Result:
        signed, leapfrogs, moves = jnp.asarray(x * (2 * y - 1)[:, None]), 4, 2

        @jax.jit
        def step(key: Any, state: Any, signed: Any) -> Any:
            tuning = {
                "step_size": 0.4,
                "inverse_mass_matrix": jnp.cov(state.particles.T, aweights=state.weights),
            }
            return blackjax.adaptive_tempered_smc(
                lambda beta: jax.scipy.stats.norm.logpdf(beta, 0, SCALE).sum(),
                lambda beta: jax.nn.log_sigmoid(signed @ beta).sum(),
                partial(blackjax.hmc.build_kernel(), num_integration_steps=leapfrogs),
                blackjax.hmc.init,
                blackjax.smc.extend_params(tuning),
                blackjax.smc.resampling.systematic,
                0.5,
                num_mcmc_steps=moves,
            ).step(key, state)

        key, first = jax.random.split(jax.random.key(seed))
        state = blackjax.smc.tempered.init(
            SCALE * jax.random.normal(first, (NUM_DRAWS, x.shape[1]))
        )
        log_evidence, sweeps = 0.0, 0
        while state.tempering_param < 1:
            key, this = jax.random.split(key)
            state, info = step(this, state, signed)
            log_evidence += float(info.log_likelihood_increment)
            sweeps += 3 + leapfrogs * moves
        counts = {"accesses": sweeps * len(y), "log_evidence": log_evidence}
        return summarise(state.particles, np.asarray(state.weights), **counts)

    return with_jax_compile_time(fit)


def particles_ibis() -> Fit:
    """IBIS with its default waste-free move, sized to end on 1,000 particles."""
    import particles
    from particles import distributions, smc_samplers

    class Logistic(smc_samplers.StaticModel):
        rows_read = 0

        def logpyt(self, theta: np.ndarray, t: int) -> np.ndarray:
            self.rows_read += 1
            return -np.logaddexp(0, -theta["beta"] @ self.data[t])

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Result:
        np.random.seed(seed)
        normal = distributions.MvNormal(scale=SCALE, cov=np.eye(x.shape[1]))
        signed = (x * (2 * y - 1)[:, None]).astype(float)
        model = Logistic(data=signed, prior=distributions.StructDist({"beta": normal}))
        run = particles.SMC(fk=smc_samplers.IBIS(model, len_chain=10), N=NUM_DRAWS // 10)
        run.run()
        counts = {"accesses": model.rows_read, "log_evidence": run.logLt}
        return summarise(run.X.theta["beta"], run.W, **counts)

    return fit


CONTENDERS: dict[str, Callable[[], Fit]] = {
    "torchsmc": ours,
    "torchsmc, user's model": partial(ours, user_written=True),
    "torchsmc, textbook": partial(ours, surrogate=False),
    "scikit-learn": scikit_learn,
    "scikit-learn, float64": scikit_learn,
    "NUTS": partial(numpyro_sampler, given_mode=False),
    "NUTS, given the mode": partial(numpyro_sampler, given_mode=True),
    "HMCECS, given the mode": partial(numpyro_sampler, given_mode=True, subsample=1000),
    "BlackJAX SMC": blackjax_smc,
    "particles IBIS": particles_ibis,
}


def main(name: str, path: str, *seeds: str) -> None:
    with np.load(path) as table:
        x, y = (table[key].astype(float) if "float64" in name else table[key] for key in "xy")
    start = time.perf_counter()
    fit = CONTENDERS[name]()
    import_seconds, runs = time.perf_counter() - start, []
    for seed in seeds:
        start = time.perf_counter()
        result = fit(x, y, int(seed))
        runs.append({**result, "seconds": time.perf_counter() - start - result.get("compile", 0)})
    print(json.dumps({"import": import_seconds, "runs": runs, "megabytes": peak_megabytes()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
