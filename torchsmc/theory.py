"""How fast the ESS falls and how often the filter rejuvenates (Ridgeway and Madigan, 2003).

The results are exact for the mean of a Gaussian under a flat prior. They hold roughly for any
posterior that is nearly Gaussian, on rows in a random order.
"""

import math
from itertools import pairwise

from torchsmc.core.arguments import positive_number
from torchsmc.errors import ArgumentError
from torchsmc.problems import option
from torchsmc.results.posterior import Posterior

__all__ = ["effective_dimension", "forecast_ess", "rejuvenation_schedule"]

# Below this, the ESS of a finite cloud no longer follows the variance of the true weights.
# A judgement.
_MIN_ESS = 5


def forecast_ess(num_particles: int, start_rows: int, num_rows: int, dimension: float) -> float:
    """The ESS left when draws given n = `start_rows` rows are reweighted to N = `num_rows`.

    By Theorem 1 the weights' variance is (N / n)^d - 1 on average over data sets, which gives
    equation 14: ESS ≈ M (n / N)^d.

    Args:
        num_particles: M.
        start_rows: n, the rows that the first draws are conditioned on.
        num_rows: N, all the rows.
        dimension: d, the number of parameters, or `effective_dimension`.

    Example:
        >>> from torchsmc.theory import forecast_ess
        >>> forecast_ess(1000, start_rows=100, num_rows=200, dimension=3)
        125.0
    """
    _check_growth(start_rows, num_rows, dimension)
    if not num_particles >= 1:
        raise _out_of_range("num_particles", "be at least 1", num_particles)
    return num_particles * (start_rows / num_rows) ** dimension


def rejuvenation_schedule(
    start_rows: int, num_rows: int, dimension: float, ess_threshold: float = 0.5
) -> list[float]:
    """The rows N_k = n (1 / p)^(k / d) at which rejuvenations are due, by equation 18.

    The rejuvenations read the sum of these rows, times the sweeps in each.

    Args:
        start_rows: n, the rows that the first draws are conditioned on.
        num_rows: N, all the rows.
        dimension: d, the number of parameters, or `effective_dimension`.
        ess_threshold: p, a share of the particles.

    Example:
        >>> from torchsmc.theory import rejuvenation_schedule
        >>> [round(rows) for rows in rejuvenation_schedule(100, 1000, dimension=1)]
        [200, 400, 800]
    """
    _check_growth(start_rows, num_rows, dimension)
    _check_share(ess_threshold)
    log_growth = -math.log(ess_threshold) / dimension
    count = math.floor(math.log(num_rows / start_rows) / log_growth + 1e-9)
    return [start_rows * math.exp(k * log_growth) for k in range(1, count + 1)]


def effective_dimension(
    posterior: Posterior, ess_threshold: float | None = None, *, min_rows: int = 100
) -> float:
    """The d with which equation 14 fits a run: Σ log(M / ESS) / Σ log(N / n).

    A value far above the number of parameters points to sorted rows, drift or a wrong model.
    A healthy one is somewhat below it, since a typical ESS is above the theorem's average.

    Args:
        posterior: From a `ParticleFilter` with `surrogate=False`.
        ess_threshold: The run's, as a share p. Each rejuvenation then counts as log(1 / p)
            however far the ESS overshot, which gives the d that fits equation 18.
        min_rows: The sums are over the stretches between rejuvenations that start here or later.

    Example:
        >>> import torch
        >>> from torchsmc import ParticleFilter, theory
        >>> from torchsmc.models import LinearRegression
        >>> x, noise = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)).split(1, 1)
        >>> model, rows = LinearRegression(1), (x, (2 * x + noise)[:, 0])
        >>> posterior = ParticleFilter(model, surrogate=False, seed=0, progress=False).fit(rows)
        >>> 1 < theory.effective_dimension(posterior) < 6  # the model has three parameters
        True
    """
    if ess_threshold is not None:
        _check_share(ess_threshold)
    num_particles, history = len(posterior.log_weights), posterior.history
    if not history:
        raise ArgumentError(
            "this posterior has no steps: only a ParticleFilter records them",
            kind="no-steps",
            parameter="posterior",
        )
    if any(1 < a.num_rows <= b.num_rows / 2 for a, b in pairwise(history)):
        raise ArgumentError(
            "the default fit shifts its particles as well as reweighting them, so its ESS does "
            "not follow Theorem 1",
            kind="not-textbook",
            parameter="posterior",
            remedy=f"Fit with {option('surrogate', False)}",
        )
    steps = [history[0], *(b for a, b in pairwise(history) if b.num_rows > a.num_rows)]
    decay = growth = 0.0
    start, is_open = steps[0], True
    for before, step in pairwise(steps):
        moves = step.rejuvenations - before.rejuvenations
        if is_open and (moves or step is steps[-1] or step.ess < _MIN_ESS):
            is_open = False
            # A step with several moves was tempered, and its lowest ESS tells only a part.
            if moves <= 1 and start.num_rows >= min_rows:
                left = ess_threshold if moves and ess_threshold else step.ess / num_particles
                decay -= math.log(left)
                growth += math.log(step.num_rows / start.num_rows)
        if moves:
            start, is_open = step, True
    if not growth:
        raise ArgumentError(
            f"the run has no stretch of reweighting that starts after {min_rows} rows",
            kind="run-too-short",
            parameter="min_rows",
        )
    return decay / growth


def _check_share(ess_threshold: float) -> None:
    if not 0 < ess_threshold < 1:
        raise _out_of_range("ess_threshold", "be a share between 0 and 1", ess_threshold)


def _check_growth(start_rows: int, num_rows: int, dimension: float) -> None:
    if not 0 < start_rows <= num_rows < math.inf:
        raise _out_of_range(
            "start_rows", f"be above 0 and at most num_rows, {num_rows}", start_rows
        )
    positive_number("dimension", dimension)


def _out_of_range(name: str, rule: str, value: float) -> ArgumentError:
    return ArgumentError(f"{name} must {rule}, got {value}", kind="out-of-range", parameter=name)
