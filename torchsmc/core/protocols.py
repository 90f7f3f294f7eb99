"""What a model may offer beyond its `log_prob`. Each is a mixin, and none is public.

A fast path gives the same result as the model's plain methods. It returns None where it does not
apply, as on another device, and the plain methods then take over. Samplers take one from
`abilities_of`, never by `isinstance`, so that none outlives an override of what it stands for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
from torch import Generator, Tensor

from torchsmc.core.model import Settings, Theta
from torchsmc.core.overrides import CONDITIONALS, DENSITIES, DENSITY_VALUES
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.data.batch import Batch
from torchsmc.problems import Problem

if TYPE_CHECKING:
    from torchsmc.core.space import Space

#: Sums over rows, each `[particles, ...]` in float64.
Statistics = dict[str, Tensor]
#: Arrays or tensors, and plain values, under names that each kind of chain chooses.
ChainState = dict[str, Any]


class FastPath:
    #: The parts of a model, as `Abilities` names them, that this takes to be the library's own.
    stands_for: ClassVar[tuple[str, ...]] = ("log_prob",)


class ByCoefficients(FastPath, ABC):
    """A likelihood that sees the parameters only through some coefficients."""

    @abstractmethod
    def coefficients(self, theta: Theta) -> Tensor:
        """`[particles, size]` in float64. Autograd follows it."""

    @abstractmethod
    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        """The summed log-likelihood, and if asked its gradient in the coefficients."""

    def likelihood_expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """For a model with no fold: the gradient and Hessian at one particle, in the positions."""
        return None


class RowExpansion(Protocol):
    """A quadratic in the positions for each row of a batch."""

    @property
    def roughness(self) -> Tensor:
        """About how many nats each row departs from its quadratic, over the posterior."""

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The weighted sum over these rows, or all: value, gradient and Hessian at the centre."""


Expander = Callable[[Batch], RowExpansion]


class ClosedFormFold(FastPath, ABC):
    @abstractmethod
    def expander(
        self,
        space: "Space",
        centre: Tensor,
        factor: Tensor | None,
        directions: Tensor | None = None,
    ) -> Expander | None:
        """For a posterior of this mean and lower factor of the covariance. Without a factor, the
        quadratics are Taylor's and have no roughness. Rows may be screened in any `directions`.
        """

    def concave_block(self) -> int | None:
        """How many leading positions have a Gaussian prior and, given the rest, a log-concave
        likelihood. The rest must be a few scales or shapes. None if the model is not of that form.
        """
        return None

    def plateaus(self) -> dict[str, int]:
        """Parameters in which the likelihood may level off: 1 if as they grow, and otherwise -1."""
        return {}

    def open_ended(self) -> list[str]:
        """Coefficients on a log or logit scale that can take some or all rows onto a plateau."""
        return []


class ScaledPrior(FastPath):
    """A prior that is the declared one once its `shrinkages` are undone."""

    stands_for: ClassVar[tuple[str, ...]] = ("log_prior", "priors")
    shrinkages: Sequence[Shrinkage]
    #: Whether the likelihood is, so that only the scales can give the posterior another mode.
    is_log_concave: bool = False


class FrequencyWeights(FastPath, ABC):
    @abstractmethod
    def with_weights(self, batch: Batch, weights: Tensor) -> Batch:
        """A batch whose `log_prob` is that of this one, times each row's weight."""


class SufficientRows(FastPath, ABC):
    @abstractmethod
    def condensed(self, batches: Sequence[Batch]) -> Batch | None:
        """A few weighted rows with the same likelihood as these prepared ones."""


class PooledPredictions(FastPath, ABC):
    """Averages over weighted draws that never hold a value for each draw and row."""

    @abstractmethod
    def pooled_log_prob(self, theta: Theta, log_weights: Tensor, batch: Batch) -> Tensor:
        """`Posterior.log_predictive`, for checked and prepared rows."""

    @abstractmethod
    def pooled_prediction(self, theta: Theta, log_weights: Tensor, x: Batch) -> Tensor:
        """`Posterior.predict`."""


#: From a tile of rows to `[levels, rows, ...]`.
QuantileFinder = Callable[[Batch], Tensor]


class PredictiveQuantiles(FastPath, ABC):
    stands_for: ClassVar[tuple[str, ...]] = ("log_prob", "predict", "simulate")

    @abstractmethod
    def quantile_finder(
        self, theta: Theta, levels: list[float], of: str, count: int
    ) -> QuantileFinder:
        """Of the "outcome" or its "mean" over equally weighted particles, and no worse than from
        `count` simulations. It draws from the global RNG.
        """


class FusedStatistics(FastPath, ABC):
    stands_for: ClassVar[tuple[str, ...]] = ("likelihood", "sample_latents", "statistics")

    @abstractmethod
    def fused_statistics(
        self, theta: Theta, batch: Batch, generator: Generator
    ) -> Statistics | None:
        """`statistics` of a fresh `sample_latents`."""


class Chain(ABC):
    """One Markov chain that holds the latents of all rows: a model's compiled sampler.

    Its draws depend only on its seed and on the calls made to it.
    """

    num_rows: int
    #: Rough nanoseconds for one row (0 if rows are never read) and for one global draw. They
    #: size calls and a seeded search. None is 50 a row, and 100 for each number in a draw.
    costs: tuple[float, float] | None = None

    #: The default gap between draws, for a chain whose sweeps cost far less than keeping a draw.
    sweeps_per_draw: int = 1

    @property
    def extra_rows(self) -> int:
        """A running total of the rows read outside the batches, as in a start or a proposal."""
        return 0

    @property
    def num_bytes(self) -> int:
        """Of the arrays that it holds for itself, and so that each further chain will too."""
        held = (value if isinstance(value, tuple) else (value,) for value in vars(self).values())
        arrays = (part for parts in held for part in parts if isinstance(part, np.ndarray))
        return sum(array.nbytes for array in arrays if array.flags.owndata)

    @abstractmethod
    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        """Run `num_draws * thin` iterations and return the globals after every `thin`-th.

        An iteration redraws the latents of the next `rows` rows, wrapping round at the end,
        and then draws the globals `global_draws` times. The result has draws on axis 0.
        """

    @abstractmethod
    def state(self) -> ChainState:
        """All that a chain on the same rows needs to go on alike: arrays and numbers."""

    @abstractmethod
    def restore(self, state: ChainState) -> None:
        """Copy a `state` in."""


class CompiledChain(FastPath, ABC):
    stands_for: ClassVar[tuple[str, ...]] = (
        *DENSITY_VALUES,
        *CONDITIONALS,
        "sample_prior",
        "update_latents",
        "recorded",
    )
    #: Whether `GibbsSampler` integrates the globals out unless told otherwise.
    collapsed_by_default: bool = False

    @abstractmethod
    def compile_chain(self, batches: Sequence[Batch], seed: int, collapsed: bool) -> Chain | None:
        """A CPU chain on these rows. `collapsed` asks for one with the globals integrated out."""


class ChainGroup(ABC):
    """All the chains of a run."""

    #: As a `Chain` has them.
    costs: tuple[float, float] | None = None
    sweeps_per_draw: int = 1

    @property
    def extra_rows(self) -> Sequence[int]:
        """Of each chain, or of all if they read the rows together."""
        return [0]

    @abstractmethod
    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        """As `Chain.advance`, with the chains on a new axis 0."""

    @abstractmethod
    def state_dict(self) -> ChainState:
        """Tensors on the CPU, and plain values."""

    @abstractmethod
    def load_state_dict(self, state: ChainState) -> None: ...

    def problems(self) -> Sequence[Problem]:
        """Reasons to doubt the chains that their draws do not show."""
        return []


class SelfTuningChains(FastPath, ABC):
    """A model with chains of its own, on any device. By default they run until they have mixed."""

    stands_for: ClassVar[tuple[str, ...]] = DENSITIES

    @property
    @abstractmethod
    def bulky_parameters(self) -> Sequence[str]:
        """Those that may be too large to keep every draw of."""

    @abstractmethod
    def default_run(self, num_rows: int) -> tuple[int, int]:
        """The number of chains, and the sweeps of burn-in."""


class MarkovLatents(ABC):
    """For latents that cannot be drawn afresh: `sample_latents` is then only a start."""

    @abstractmethod
    def update_latents(
        self, theta: Theta, batch: Batch, latents: Tensor, generator: Generator
    ) -> Tensor:
        """A Markov step from `latents` that leaves their conditional invariant."""

    @abstractmethod
    def recorded(self, statistics: Statistics) -> Theta:
        """What a torch chain keeps with each draw, beside the parameters."""


class TakesPartialRows(FastPath, ABC):
    """A mixture whose `sample_globals` takes fractional statistics, and is reversible."""

    stands_for: ClassVar[tuple[str, ...]] = (*DENSITY_VALUES, *CONDITIONALS)

    @abstractmethod
    def partial_statistics(
        self, theta: Theta, batch: Batch, power: float, generator: Generator
    ) -> Statistics:
        """Statistics of latents drawn under Σ_k (w_k p_k)^λ, times λ."""

    @abstractmethod
    def partial_excess(self, theta: Theta, batch: Batch, power: float) -> Tensor:
        """The log of (Σ_k w_k p_k)^λ over Σ_k (w_k p_k)^λ, summed over rows."""


class PriorFromData(ABC):
    """For a prior that follows the units of the rows, and is set once."""

    @property
    @abstractmethod
    def needs_preview(self) -> bool: ...

    @abstractmethod
    def preview(self, batches: Sequence[Batch]) -> None:
        """Set the prior from some rows, which may be unchecked."""

    @abstractmethod
    def adopt(self, settings: Settings) -> None:
        """Take from a saved file's settings what a preview would have set."""


class Draws(Protocol):
    """A `Posterior`, as the methods of a model see it."""

    log_weights: Tensor
    log_evidence: float
    num_rows: int
    num_chains: int | None

    @property
    def draws(self) -> Theta: ...

    @property
    def mean(self) -> Theta: ...
