"""A filter's statistical options, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchsmc.core import labels
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.arguments import one_of, whole_number
from torchsmc.core.model import Model
from torchsmc.core.series import SeriesModel
from torchsmc.core.space import Space
from torchsmc.errors import ArgumentError, ArgumentTypeError, brief
from torchsmc.rejuvenators import MetropolisHastings, Rejuvenator
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.memory import require_memory
from torchsmc.runtime.resampling import SCHEMES, Scheme
from torchsmc.smc.folding import Folding, first_course
from torchsmc.smc.series import strategy_for
from torchsmc.smc.start import start_position
from torchsmc.smc.strategy import Strategy
from torchsmc.smc.textbook import Textbook

# Moves deal the particles into four groups, and each needs two.
_MIN_PARTICLES = 8
# The least that a move holds: the state's positions, resampled ones, proposals and gradients.
_COPIES_OF_CLOUD = 4
# That a step of Newton's method holds: the prior's, the rows', their sum and its factor.
_COPIES_OF_HESSIAN = 4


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
    start: Tensor | None
    wants_evidence: bool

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
        start: Mapping[str, object] | None,
        evidence: bool,
    ) -> "Settings":
        with running(model):
            _check_methods(model)
            if not isinstance(rejuvenator, Rejuvenator):
                raise _not_an_instance("rejuvenator", "Rejuvenator", rejuvenator)
            num_particles = whole_number("num_particles", num_particles, _MIN_PARTICLES)
            dimension = Space(model).dimension
            require_memory(
                _COPIES_OF_CLOUD * 8 * num_particles * dimension,
                f"{num_particles:,} particles of {dimension:,} parameters",
                "Use fewer particles",
                model.device,
                parameter="num_particles",
            )
            if not 0 <= ess_threshold <= num_particles:
                raise ArgumentError(
                    f"ess_threshold must be a share up to 1 or a count up to {num_particles}, "
                    f"got {ess_threshold}",
                    kind="out-of-range",
                    parameter="ess_threshold",
                )
            resample = SCHEMES[one_of("resampling", resampling, *SCHEMES)]
            start_rows = rejuvenator.start_rows if start_rows is None else start_rows
            start_rows, sds = whole_number("start_rows", start_rows, 0), _by_name(tolerance, model)
            position = start_position(Space(model), start)
            labels.try_symmetry(model)
            choose_course = partial(first_course, model, rejuvenator)
            starts_at_mode = choose_course() == "follow-mode"
        rejuvenator.check(model, num_particles, dimension)

        share = ess_threshold / num_particles if ess_threshold > 1 else float(ess_threshold)
        textbook = Textbook(start_rows, share, rejuvenator)
        folding = Folding(start_rows, choose_course, bool(full_pass))
        strategy: Strategy = folding if surrogate and textbook.tempers else textbook
        if isinstance(model, SeriesModel):
            strategy = strategy_for(model, rejuvenator, textbook, surrogate)
        if strategy is folding and starts_at_mode:
            what = f"the Hessian of {dimension:,} parameters"
            remedy = "Use fewer columns or classes"
            require_memory(_COPIES_OF_HESSIAN * 8 * dimension**2, what, remedy, model.device)
        return Settings(
            model,
            rejuvenator,
            strategy,
            num_particles,
            share,
            resample,
            shuffle,
            sds,
            position,
            bool(evidence),
        )

    def for_default_fit(self, num_particles: int) -> "Settings":
        return replace(
            self,
            rejuvenator=MetropolisHastings(),
            strategy=Folding(0, partial(first_course, self.model, MetropolisHastings()), True),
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


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise _not_an_instance("model", "torchsmc.Model", model)


def _not_an_instance(name: str, wanted: str, value: object) -> ArgumentTypeError:
    cause = f"{name} must be an instance of {wanted}, got {brief(repr(value))}"
    return ArgumentTypeError(cause, kind="wrong-type", parameter=name)


def _check_methods(model: Model) -> None:
    defined, name = abilities_of(model).defined, type(model).__name__
    if not defined.log_prob:
        raise ArgumentTypeError(
            f"ParticleFilter needs {name} to define log_prob(theta, batch)",
            kind="missing-method",
            parameter="log_prob",
            remedy="A model with Gibbs conditionals alone runs in GibbsSampler",
        )
    if defined.sample_prior and not defined.log_prior:
        raise ArgumentTypeError(
            f"{name} overrides sample_prior, but not log_prior",
            kind="missing-method",
            parameter="log_prior",
        )


def _by_name(tolerance: float | Mapping[str, float] | None, model: Model) -> dict[str, float]:
    if not isinstance(tolerance, Mapping):
        tolerance = {} if tolerance is None else dict.fromkeys(model.priors, tolerance)
    if not all(name in model.priors and bound > 0 for name, bound in tolerance.items()):
        raise ArgumentError(
            f"tolerance must be positive, for parameters in {brief(list(model.priors))}",
            kind="out-of-range",
            parameter="tolerance",
        )
    return dict(tolerance)
