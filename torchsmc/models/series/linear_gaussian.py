"""Linear Gaussian state-space models, by the Kalman filter."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.model import Settings, Theta
from torchsmc.core.overrides import is_custom
from torchsmc.core.sequence import SequenceModel
from torchsmc.core.space import Space
from torchsmc.core.stepping import Belief, Hindsight, Loop
from torchsmc.data.batch import Batch, take
from torchsmc.data.series import outcome_of
from torchsmc.models.series import kalman
from torchsmc.models.series.kalman import Matrices
from torchsmc.models.series.kalman_loop import KalmanLoop, Pattern
from torchsmc.models.series.matrices import MatrixReader
from torchsmc.models.series.rows import check_rows, x_and_y
from torchsmc.problems import Problem
from torchsmc.runtime.supports import validation

# Beyond this ratio of variances, a filtered one keeps fewer than two digits.
_MAX_VAGUENESS = 1e14


class LinearGaussian(SequenceModel):
    """A hidden vector that moves linearly and is seen with noise, which a Kalman filter sums out.

    y = intercept + beta x + observation state + N(0, observation_covariance), and the next state
    is drift + transition state + N(0, transition_covariance). Rows are y, or `(x, y)`. Any entry
    of y may be NaN. `filtered` and `smoothed` give the hidden vector.

    Args:
        priors: As for `Model`.
        matrices: From the parameters, each `[particles, ...]`, to a dict of tensors, lists or
            numbers. Each entry has the particles on axis 0, or is the same for all. With m states
            and k covariates, the shapes for one particle are these.

            - "transition", "transition_covariance": `[m, m]`.
            - "observation": `[m]`, and "observation_covariance": `[]`. For p outcomes in a row
              they are `[p, m]` and `[p, p]`.
            - "initial_mean": `[m]`, and "initial_covariance": `[m, m]`, of the state at the first
              row. Without them it has its stationary distribution.
            - Optional: "drift" `[m]`, "intercept" `[]` or `[p]`, and "beta" `[k]` or `[p, k]`.
            - Optional: "loading" `[k, m]` adds x @ loading to "observation", for coefficients
              that are states. "reported" `[c, m]` is what `filtered` and `smoothed` then give.

    Example:
        A level that takes a random walk. With one state, the axes of length m may be left out.

        >>> import torch, torchsmc
        >>> from torch.distributions import HalfNormal
        >>> def matrices(theta):
        ...     return {
        ...         "transition": 1.0, "transition_covariance": theta["step"] ** 2,
        ...         "observation": 1.0, "observation_covariance": theta["noise"] ** 2,
        ...         "initial_mean": 0.0, "initial_covariance": 100.0,
        ...     }
        >>> priors = {"step": HalfNormal(2.0), "noise": HalfNormal(5.0)}
        >>> steps, noise = torch.randn(2, 400, generator=torch.Generator().manual_seed(0))
        >>> model = torchsmc.models.LinearGaussian(priors, matrices)
        >>> pf = torchsmc.ParticleFilter(model, 300, seed=0, progress=False)
        >>> round(float(pf.fit(steps.cumsum(0) + 3 * noise).mean["noise"]))
        3
    """

    def __init__(
        self, priors: Mapping[str, Distribution], matrices: Callable[[Theta], Mapping[str, object]]
    ) -> None:
        super().__init__(priors)
        self.matrices = matrices
        with torch.no_grad(), validation(False):
            self._reader = MatrixReader(matrices, self._landmarks)
        self._pattern = Pattern.of(self._reader.typical)

    def check(self, batch: Batch) -> None:
        check_rows(batch, self._reader.sizes["k"], self._reader.sizes["p"])

    def start(self, theta: Theta, row: Batch) -> tuple[Tensor, Tensor]:
        """The state is the hidden vector's mean and covariance, before the row is seen."""
        own = self._read(theta)
        return own.initial_mean, own.initial_covariance

    def step(self, theta: Theta, state: Batch, row: Batch) -> tuple[Batch, Tensor]:
        own, (x, y) = self._read(theta), x_and_y(row)
        filtered, log_prob = kalman.conditioned(kalman.with_outcomes(own, Belief(*state), x), y)
        return tuple(kalman.predicted(own, filtered)), log_prob

    def draw(self, theta: Theta, state: Batch, row: Batch) -> Tensor:
        (x, y), outcomes = x_and_y(row), []
        joint = kalman.with_outcomes(self._read(theta), Belief(*state), x)
        for noise in torch.randn_like(y).unbind(1):
            assert joint.covariance is not None
            outcomes.append(
                joint.mean[:, 0] + noise * joint.covariance[:, 0, 0].clamp_min(0).sqrt()
            )
            joint = kalman.conditioned(joint, outcomes[-1][:, None])[0]
        return torch.stack(outcomes, 1).view_as(outcome_of(row))

    def _read(self, theta: Theta) -> Matrices:
        return self._reader.read(self.matrices, theta)

    def _landmarks(self, count: int) -> Theta:
        space = Space(self)
        return space.constrain(space.landmarks(count))

    def _loop(self) -> Loop | None:
        if is_custom(self, "start") or is_custom(self, "step"):
            return None
        return KalmanLoop(self._read, self._pattern)

    def _hindsight(self) -> Hindsight:
        return Moments(self._read)

    def _warnings(self, theta: Theta, log_weights: Tensor, num_rows: int) -> Sequence[Problem]:
        found = super()._warnings(theta, log_weights, num_rows)
        own = self._read(take(theta, log_weights.topk(min(len(log_weights), 16)).indices))
        first, later = (
            (own.observation @ each @ own.observation.mT + own.observation_covariance).diagonal(
                0, 1, 2
            )
            for each in (own.initial_covariance, own.transition_covariance)
        )
        ratio = float((first / later).nan_to_num(0.0, 0.0).amax(1).median())
        if found or ratio < _MAX_VAGUENESS:
            return found
        cause = (
            f"the first state's variance is {ratio:.0e} times that of a row's own noise, so "
            f"rounding may change the log-likelihood by about {ratio * 1e-16:.1g}"
        )
        return [Problem("vague-start", cause, 'Give a smaller "initial_covariance"', "matrices")]

    def _settings(self) -> Settings:
        return {"sizes": list(self._reader.sizes.values())}


class Moments:
    def __init__(self, read: Callable[[Theta], Matrices]) -> None:
        self._read = read

    def filtered(self, theta: Theta, state: Batch, row: Batch) -> Belief:
        x, y = x_and_y(row)
        return kalman.conditioned(kalman.with_outcomes(self._read(theta), Belief(*state), x), y)[0]

    def backward(self, theta: Theta, filtered: Belief) -> tuple[Belief, Tensor]:
        return kalman.backward(self._read(theta), filtered)

    def reported(self, theta: Theta, belief: Belief) -> tuple[Tensor, Tensor]:
        matrix = self._read(theta).reported
        assert belief.covariance is not None
        return (matrix * belief.mean[:, None]).sum(2), (matrix @ belief.covariance * matrix).sum(2)
