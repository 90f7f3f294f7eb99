"""The effects of one grouping, and their prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.arguments import one_of, whole_number
from torchsmc.core.correlations import UniformCorrelations, as_matrix
from torchsmc.core.half_student import HalfStudentT
from torchsmc.core.model import Theta
from torchsmc.core.priors import support_of
from torchsmc.errors import ArgumentError, ArgumentTypeError

DEFAULT_SD_PRIOR = HalfStudentT(
    torch.full((), 3.0, device="cpu"), torch.full((), 2.5, device="cpu")
)


@dataclass(frozen=True)
class GroupEffects:
    """What varies with the levels of one grouping. Each level's effects are N(0, Σ).

    Args:
        num_levels: Levels are numbered from 0.
        slopes: The columns whose slope varies.
        intercept: Whether the intercept varies. It is then the first effect.
        correlated: Whether Σ has correlations, with an LKJ(1) prior, or is diagonal.
        sd_prior: For each effect's sd, or for all of them. The default is half-Student-t(3, 2.5).
        slopes_from: The part of the rows that has those columns: "x", or "z" for columns that
            have no coefficient of their own.

    Example:
        >>> from torchsmc.models import GroupEffects, LinearRegression, MultilevelRegression
        >>> subjects = GroupEffects(18, slopes=[0])
        >>> list(MultilevelRegression(LinearRegression(1), {"subject": subjects}).priors)
        ['beta', 'intercept', 'sigma', 'subject_sd', 'subject_cor', 'subject']
    """

    num_levels: int
    slopes: Sequence[int] = ()
    intercept: bool = True
    correlated: bool = True
    sd_prior: Distribution = DEFAULT_SD_PRIOR
    slopes_from: str = "x"

    def __post_init__(self) -> None:
        slopes = tuple(whole_number("a column of slopes", column, 0) for column in self.slopes)
        object.__setattr__(self, "slopes", slopes)
        object.__setattr__(self, "num_levels", whole_number("num_levels", self.num_levels, 2))
        if not (size := count_effects(self)) or len(set(slopes)) < len(slopes):
            cause = "a grouping needs an intercept or slopes, and each slope only once"
            raise ArgumentError(cause, kind="bad-effects", parameter="slopes")
        one_of("slopes_from", self.slopes_from, "x", "z")
        prior = self.sd_prior
        if not isinstance(prior, Distribution):
            cause = f"sd_prior must be a torch Distribution, not a {type(prior).__name__}"
            raise ArgumentTypeError(cause, kind="bad-prior", parameter="sd_prior")
        least = torch.as_tensor(getattr(support_of(prior), "lower_bound", -1), device="cpu")
        if (least < 0).any() or prior.batch_shape + prior.event_shape not in ((), (size,)):
            cause = f"sd_prior must be that of one positive number, or of {size}, got {prior}"
            raise ArgumentError(cause, kind="bad-prior", parameter="sd_prior")


def count_effects(group: GroupEffects) -> int:
    """For each level."""
    return group.intercept + len(group.slopes)


def covariance_priors(name: str, group: GroupEffects) -> dict[str, Distribution]:
    prior, size = group.sd_prior, count_effects(group)
    has_shape = prior.batch_shape + prior.event_shape
    priors = {f"{name}_sd": prior if has_shape else prior.expand(torch.Size([size]))}
    if group.correlated and size > 1:
        priors[f"{name}_cor"] = UniformCorrelations(size)
    return priors


def covariance_factor(theta: Theta, name: str) -> Tensor:
    """A lower factor of Σ, `[particles, size, size]`."""
    sd = theta[f"{name}_sd"]
    if f"{name}_cor" not in theta:
        return sd.diag_embed()
    return sd[..., None] * torch.linalg.cholesky_ex(as_matrix(theta[f"{name}_cor"])).L


def group_columns(group: GroupEffects, z: Tensor) -> Tensor:
    """What multiplies each of a level's effects: `[..., size]`, from z's `[..., columns]`."""
    ones = z.new_ones(*z.shape[:-1], int(group.intercept))
    return torch.cat([ones, z[..., list(group.slopes)]], -1)
