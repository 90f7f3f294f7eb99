"""A filter's statistical options, checked."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torchsmc.core import labels
from torchsmc.core.model import Model
from torchsmc.core.overrides import overrides
from torchsmc.core.space import Space
from torchsmc.errors import brief
from torchsmc.rejuvenators import MetropolisHastings, Rejuvenator
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.devices import sampling_mode
from torchsmc.runtime.resampling import SCHEMES, Scheme
from torchsmc.smc.folding import Folding
from torchsmc.smc.laplace import concave_block
from torchsmc.smc.strategy import Strategy
from torchsmc.smc.textbook import Textbook

# Moves deal the particles into four groups, and each needs two.
_MIN_PARTICLES = 8


@dataclass(frozen=True)
class Settings:
    model: Model
    rejuvenator: Rejuvenator
    strategy: Strategy
    num_particles: int
    #: As a share of the particles.
    ess_threshold: float
    resample: Scheme
    shuffle: bool
    tolerance: dict[str, float]

    @staticmethod
    def checked(
        model: Model,
        rejuvenator: Rejuvenator,
        *,
        num_particles: int,
        ess_threshold: float,
        surrogate: bool,
        start_rows: int | None,
        resampling: str,
        shuffle: bool,
        tolerance: float | Mapping[str, float] | None,
        full_pass: bool,
    ) -> "Settings":
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be an instance of torchsmc.Model, got {brief(repr(model))}"
            )
        if not overrides(model, "log_prob"):
            raise TypeError(
                f"ParticleFilter needs {type(model).__name__} to define log_prob(theta, batch); "
                "a model with Gibbs conditionals alone runs in GibbsSampler"
            )
        if overrides(model, "sample_prior") and not overrides(model, "log_prior"):
            raise TypeError(f"{type(model).__name__} overrides sample_prior, but not log_prior")
        if not isinstance(rejuvenator, Rejuvenator):
            got = brief(repr(rejuvenator))
            raise TypeError(f"rejuvenator must be an instance of Rejuvenator, got {got}")
        if (num_particles := operator.index(num_particles)) < _MIN_PARTICLES:
            raise ValueError(
                f"num_particles must be at least {_MIN_PARTICLES}, got {num_particles}"
            )
        if not 0 <= ess_threshold <= num_particles:
            raise ValueError(
                f"ess_threshold must be a share up to 1 or a count up to {num_particles}, "
                f"got {ess_threshold}"
            )
        if resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {list(SCHEMES)}, got {resampling!r}")
        start_rows = rejuvenator.start_rows if start_rows is None else operator.index(start_rows)
        if start_rows < 0:
            raise ValueError(f"start_rows must not be negative, got {start_rows}")
        if not isinstance(tolerance, Mapping):
            tolerance = {} if tolerance is None else dict.fromkeys(model.priors, tolerance)
        if not all(name in model.priors and bound > 0 for name, bound in tolerance.items()):
            names = brief(list(model.priors))
            raise ValueError(f"tolerance must be positive, for parameters in {names}")
        with sampling_mode(model.device):
            labels.try_symmetry(model)
        rejuvenator.check(model, num_particles, Space(model).dimension)

        share = ess_threshold / num_particles if ess_threshold > 1 else float(ess_threshold)
        textbook = Textbook(start_rows, share, rejuvenator)
        folding = Folding(start_rows, _starts_at_mode(model, rejuvenator), bool(full_pass))
        strategy = folding if surrogate and textbook.tempers else textbook
        resample = SCHEMES[resampling]
        return Settings(
            model, rejuvenator, strategy, num_particles, share, resample, shuffle, dict(tolerance)
        )

    def for_default_fit(self, num_particles: int) -> "Settings":
        return replace(
            self,
            rejuvenator=MetropolisHastings(),
            strategy=Folding(0, _starts_at_mode(self.model, MetropolisHastings()), True),
            num_particles=num_particles,
            ess_threshold=0.5,
        )

    def is_precise(self, posterior: Posterior) -> bool:
        bounds = self.tolerance.items()
        return bool(bounds) and all((posterior.stddev[name] < sd).all() for name, sd in bounds)

    def describe(self) -> dict[str, str | float | bool]:
        return {
            "model": type(self.model).__name__,
            "rejuvenator": type(self.rejuvenator).__name__,
            "num_particles": self.num_particles,
            "ess_threshold": self.ess_threshold,
            "surrogate": self.strategy.folds,
            "start_rows": self.strategy.start_rows,
            "resampling": self.resample.__name__,
            "device": str(self.model.device),
        }


def _starts_at_mode(model: Model, rejuvenator: Rejuvenator) -> bool:
    """A user who chooses a move means the cloud to be carried by it."""
    default = MetropolisHastings()
    is_default = type(rejuvenator) is type(default) and vars(rejuvenator) == vars(default)
    return is_default and concave_block(model) is not None
