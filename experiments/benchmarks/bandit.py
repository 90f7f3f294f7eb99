"""Thompson sampling with 3 arms and 4 features, which updates after every 8 pulls."""

import io
import time
from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import expit, log_expit, softmax
from torch import Tensor
from torch.distributions import Bernoulli, Normal

from experiments.datasets import Reference
from torchsmc import Model, ParticleFilter
from torchsmc.models import LogisticRegression

NUM_ARMS, NUM_FEATURES, NUM_PULLS = 3, 4, 8
SIZE, PRIOR_SD = NUM_ARMS * NUM_FEATURES, 2.5
HEADER = [
    "Model", "Discount", "Updates", "Mean ms", "Median ms", "Accesses an update", "Checkpoint, kB",
    "Worst mean, sds", "Worst sd", "Errors / mcse",
]  # fmt: skip


class Bandit(Model):
    def __init__(self) -> None:
        super().__init__({"beta": Normal(torch.zeros(NUM_ARMS, NUM_FEATURES), PRIOR_SD)})

    def log_prob(self, theta: dict[str, Tensor], batch: tuple[Tensor, ...]) -> Tensor:
        x, arm, reward = batch
        return Bernoulli(logits=(theta["beta"][:, arm] * x).sum(-1)).log_prob(reward)


def play(
    is_built_in: bool, discount: float, num_updates: int, seed: int, device: torch.device
) -> Iterator[list[object]]:
    """A line for the first tenth of the updates, the rest of the first half, and the second half.

    With a discount the truth drifts, by about one posterior sd in the time that rows are kept.
    """
    random = np.random.default_rng(seed)
    truth = random.normal(0, 0.7, (NUM_ARMS, NUM_FEATURES))
    model = LogisticRegression(SIZE, intercept=False) if is_built_in else Bandit()
    pf = ParticleFilter(model.to(device), seed=seed, progress=False)
    posterior, options = pf.posterior, {"discount": discount} if discount < 1 else {}
    signed_rows, times, accesses = [], [], 0
    for update in range(1, num_updates + 1):
        truth += random.normal(0, 1 - discount, truth.shape)
        x = np.c_[np.ones(NUM_PULLS), random.normal(size=(NUM_PULLS, NUM_FEATURES - 1))]
        beliefs = posterior.sample(NUM_PULLS)["beta"].cpu().numpy().reshape(-1, *truth.shape)
        arm = (beliefs * x[:, None]).sum(2).argmax(1)
        reward = (random.logistic(size=NUM_PULLS) < (truth[arm] * x).sum(1)).astype(np.float32)
        x = x.astype(np.float32)
        wide = (np.eye(NUM_ARMS, dtype=np.float32)[arm, :, None] * x[:, None]).reshape(-1, SIZE)
        signed_rows.append(wide * (2 * reward[:, None] - 1))
        start = time.process_time()
        posterior = pf.update((wide, reward) if is_built_in else (x, arm, reward), **options)
        times.append(1000 * (time.process_time() - start))
        if update not in (num_updates // 10, num_updates // 2, num_updates):
            continue
        weights = np.repeat(discount ** np.arange(update)[::-1], NUM_PULLS)
        answer = reference(np.concatenate(signed_rows).astype(float), weights)
        moments = (posterior.mean, posterior.stddev, posterior.mcse)
        mean, sd, mcse = (each["beta"].flatten().cpu().numpy() for each in moments)
        torch.save(pf.state_dict(), file := io.BytesIO())
        yield [
            *("Built in" if is_built_in else "A user's", discount),
            f"{update - len(times) + 1:,} to {update:,}",
            *(float(np.mean(times)), float(np.median(times))),
            *((posterior.accesses - accesses) // len(times), file.tell() // 1000),
            *answer.errors(mean, sd),
            float(np.sqrt(np.mean(((mean - answer.mean) / mcse) ** 2))),
        ]
        times, accesses = [], posterior.accesses


def reference(signed: np.ndarray, weights: np.ndarray, num_draws: int = 4000) -> Reference:
    """Antithetic importance draws about the mode. A row is negated where its reward is zero."""
    signed, weights, mode = signed[weights > 1e-9], weights[weights > 1e-9], np.zeros(SIZE)
    for _ in range(25):
        miss = expit(-signed @ mode)
        precision = (signed.T * weights * miss * (1 - miss)) @ signed + np.eye(SIZE) / PRIOR_SD**2
        mode += np.linalg.solve(precision, signed.T @ (weights * miss) - mode / PRIOR_SD**2)
    random, count, freedom = np.random.default_rng(0), num_draws // 2, 2 * SIZE
    noise = random.normal(size=(count, SIZE)) / np.sqrt(random.chisquare(freedom, (count, 1)))
    noise = np.r_[noise, -noise]
    draws = mode + noise @ np.linalg.cholesky(freedom * np.linalg.inv(precision)).T
    ratios = np.concatenate([log_expit(part @ signed.T) @ weights for part in np.split(draws, 100)])
    ratios += (freedom + SIZE) / 2 * np.log1p((noise**2).sum(1))
    shares = softmax(ratios - (draws**2).sum(1) / PRIOR_SD**2 / 2)
    mean = shares @ draws
    return Reference(mean, np.sqrt(shares @ (draws - mean) ** 2), np.nan)
