"""LatentClassMixture against StepMix: seconds to one held-out log-likelihood, and their growth.

The level is the best that StepMix reaches, less a tolerance. StepMix's clock stops at its first
EM iteration above that, without the scoring. It gets its rows already one-hot, which is faster.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.common import make_parser, report, timed
from experiments.doubts import noting_doubts
from experiments.neal_baselines import one_hot
from torchsmc import GibbsSampler, Posterior
from torchsmc.models import LatentClassMixture

_ATTRIBUTES, _VALUES, _SHARES = 20, 4, (0.35, 0.25, 0.2, 0.12, 0.08)
_TOLERANCE = 1e-4  # nats a row


def simulate(num_rows: int, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    edges = random.dirichlet([2.0] * _VALUES, (len(_SHARES), _ATTRIBUTES)).cumsum(2)
    classes = random.choice(len(_SHARES), num_rows, p=_SHARES)
    points = random.random((num_rows, _ATTRIBUTES))
    return sum(points > edges[classes, :, value] for value in range(_VALUES - 1))


def _fit(rows: np.ndarray, classes: int | None, draws: int, args: Any) -> tuple[Posterior, float]:
    model = LatentClassMixture([_VALUES] * _ATTRIBUTES, classes).to(args.device)
    with noting_doubts(quiet=True):  # a few draws predict well, but cannot show convergence
        sampler = GibbsSampler(model, 2, seed=args.seed, progress=False)
        return timed(sampler.fit, rows, draws, 1)


def _trace_stepmix(train: np.ndarray, test: np.ndarray, start: str, seed: int) -> np.ndarray:
    """Seconds and the held-out log-likelihood after each iteration."""
    from stepmix.stepmix import StepMix

    cells, held, trace = one_hot(train, _VALUES), one_hot(test, _VALUES), []
    began = time.perf_counter()

    class Traced(StepMix):
        def _m_step(self, *args: Any, **kwargs: Any) -> None:
            nonlocal began
            super()._m_step(*args, **kwargs)
            seconds = time.perf_counter() - began
            trace.append((seconds, self._e_step(held)[0]))
            began = time.perf_counter() - seconds

    layout = {"integer_codes": False, "max_n_outcomes": _VALUES, "total_outcomes": cells.shape[1]}
    Traced(
        len(_SHARES), measurement="categorical", measurement_params=layout, init_params=start,
        abs_tol=1e-7, random_state=seed, progress_bar=0,
    ).fit(cells)  # fmt: skip
    return np.array(trace)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "benchmarks", 1_000_000, "rows")
    parser.add_argument("--without-peer", action="store_true", help="measure only the growth")
    args = parser.parse_args(argv)
    train, test = np.split(simulate(args.size + args.size // 10, args.seed), [args.size])
    _fit(train[:100], None, 1, args)  # compiles

    growth = []
    for size in (args.size // 8, args.size // 4, args.size // 2, args.size):
        seconds = _fit(train[:size], len(_SHARES), 20, args)[1]
        growth.append([size, seconds, 1e6 * seconds / size])
    report(args.out / "latent_class_growth.md", ["rows", "20 draws (s)", "µs a row"], growth)
    if args.without_peer:
        return

    traces = {
        start: _trace_stepmix(train, test, start, args.seed) for start in ("random", "kmeans")
    }
    level, lines = max(trace[-1, 1] for trace in traces.values()) - _TOLERANCE, []
    for start, trace in traces.items():
        above = np.flatnonzero(trace[:, 1] >= level)
        steps = int(above[0]) + 1 if len(above) else len(trace)
        seconds = trace[steps - 1, 0] if len(above) else math.inf
        lines.append([f"StepMix, {start} start", steps, f"{trace[steps - 1, 1]:.5f}", seconds])
    for classes in (len(_SHARES), None):
        for draws in (1, 2, 4, 8, 16, 32):
            posterior, seconds = _fit(train, classes, draws, args)
            if (found := float(posterior.log_predictive(test).mean())) >= level:
                break
        name = f"torchsmc, {classes or 'infinitely many'} classes"
        lines.append([name, draws, f"{found:.5f}", seconds if found >= level else math.inf])
    peer = min(line[3] for line in lines[:2])
    header = ["method", "iterations or draws", "held out", "seconds", "times sooner"]
    report(args.out / "latent_class.md", header, [[*line, peer / line[3]] for line in lines])


if __name__ == "__main__":
    main()
