"""A first fit of each built-in model on few rows, with an empty compiler cache and a full one."""

import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from typing import Any

import torch

import torchsmc
from experiments.common import make_parser, report
from torchsmc import models


def make_cases(num_rows: int, seed: int) -> dict[str, tuple[torchsmc.Model, Any]]:
    generator = torch.Generator().manual_seed(seed)
    x, noise = torch.randn(num_rows, 4, generator=generator).split(3, 1)
    real = x[:, 0] + noise[:, 0]
    labels = (real > 0).float()
    codes = (torch.rand(num_rows, 9, generator=generator) < 0.15 + 0.7 * labels[:, None]).long()
    return {
        "LogisticRegression": (models.LogisticRegression(3), (x, labels)),
        "BayesianLasso": (models.BayesianLasso(3), (x, labels)),
        "MarkovMixture": (models.MarkovMixture(2, 2), codes),
        "LatentClassMixture, finite": (models.LatentClassMixture([2] * 9, 2), codes),
        "LatentClassMixture, infinite": (models.LatentClassMixture([2] * 9), codes),
        "GaussianMixture, finite": (models.GaussianMixture(2, 2), x[:, 1:] + 6 * labels[:, None]),
        "LDA": (models.LDA(18, 2), (codes + 2 * torch.arange(9)).tolist()),
    }


def fit_here(sampler: str, name: str, num_rows: int, seed: int, device: str) -> float:
    """CPU seconds of one default fit in this process."""
    model, data = make_cases(num_rows, seed)[name]
    warnings.simplefilter("ignore", torchsmc.InferenceWarning)
    start = time.process_time()
    getattr(torchsmc, sampler)(model.to(device), seed=seed, progress=False).fit(data).summary()
    return time.process_time() - start


def fit_in_new_process(cache: str, *arguments: object) -> float:
    program = f"from experiments.benchmarks.cold_start import *; print(fit_here{arguments})"
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, "-c", program], env=environment))


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "cold_start", 30, "rows")
    parser.add_argument("--only", default="", help='a pattern such as "Gibbs.*LDA"')
    args, lines = parser.parse_args(argv), []
    for sampler, unsuited in (("ParticleFilter", "LDA"), ("GibbsSampler", "LogisticRegression")):
        for name in make_cases(args.size, args.seed):
            if name != unsuited and re.search(args.only, f"{sampler} {name}"):
                with tempfile.TemporaryDirectory() as cache:
                    case = (sampler, name, args.size, args.seed, str(args.device))
                    lines.append([*case[:2], *(fit_in_new_process(cache, *case) for _ in range(2))])
    report(args.out / "table.md", ["Sampler", "Model", "First fit, s", "Cached, s"], lines)


if __name__ == "__main__":
    main()
