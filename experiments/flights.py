"""The demo: which flights out of New York in 2013 arrived over 15 minutes late."""

from collections.abc import Sequence

import numpy as np
import torch

import torchsmc
from experiments.common import make_parser, timed
from experiments.datasets import load_flights, logistic_reference


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, "flights", 327_346, "rows").parse_args(argv)
    x, y, names = load_flights()
    rows = np.linspace(0, len(y) - 1, min(args.size, len(y))).round().astype(int)
    x, y = x[rows], y[rows]

    model = torchsmc.models.LogisticRegression(len(names)).to(args.device)
    pf = torchsmc.ParticleFilter(model, seed=args.seed, log_dir=args.out)
    posterior, seconds = timed(pf.fit, (x, y))

    for label, line in zip(["", *names], lines := posterior.summary().splitlines(), strict=False):
        print(f"{label:12}{line}")
    print(*(f"{'':12}{line}" for line in lines[len(names) + 1 : -2]), "", lines[-1], sep="\n")
    mean, sd = (
        torch.cat([values["beta"], values["intercept"][None]]).cpu().numpy()
        for values in (posterior.mean, posterior.stddev)
    )
    newton = logistic_reference(np.c_[x, np.ones(len(x))], y)
    mean_error, sd_error = newton.errors(mean, sd)
    print(
        f"Against a Newton fit: means within {mean_error:.2f} sd of its mode, sds within "
        f"{sd_error:.0%} of its errors. Its log evidence is {newton.log_evidence:.1f}.\n"
        f"The fit took {seconds:.1f} s; the first ever also compiles kernels.\n"
        f"See the run with: tensorboard --logdir {args.out}"
    )


if __name__ == "__main__":
    main()
