"""A grouping's effects as a function of their covariance, and of noise that stays fixed.

If a level's rows gave the log-likelihood b'u - u'Hu / 2, and its prior were N(0, ΛΛ'), then its
effects would be u = Λv, where v = R'⁻¹(R⁻¹Λ'b + ε), RR' = I + Λ'HΛ, and ε is standard normal.
Holding ε while Λ moves is therefore close to integrating the effects out. It is the centred form
for a level with many rows, and the non-centred form for one with few. H and b are only a guide: the
density here is the exact one, with the map's Jacobian.

A nested grouping's effects can follow those of the groupings around it too. Otherwise the two sds
could share out their total variance only slowly.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.kernels import lockstep, per_level
from torchsmc.kernels.lockstep import ByLevel, Common, Each, Own, Picked, Total
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.values import Value

Effects = Mapping[int, Tensor] | Sequence[Tensor]


class NestLink(NamedTuple):
    """To a grouping around this one. A level's b is less C times its parent's effects."""

    outer: int
    #: `[levels]` in int32, and C as `[levels, size × the outer size]`.
    parents: Tensor
    coupling: Tensor


class LevelTransport(NamedTuple):
    """In its methods, `factor` is Λ as `ScaleSpace.split` has it, and `effects` are by grouping."""

    #: H as `[levels, size²]` or as only its diagonal, and b as `[levels, size]`.
    information: Tensor
    linear: Tensor
    links: Sequence[NestLink]

    def knee(self) -> Tensor:
        """Each effect's usual standard error. An sd far below it cannot be told from zero."""
        stride = 1 if self._is_diagonal else self.linear.shape[1] + 1
        return self.information[:, ::stride].mean(0).rsqrt()

    def to_noise(self, factor: Tensor, own: Tensor, effects: Effects) -> list[Tensor]:
        """ε, and `[1, chains]` of the effects' log prior with the log Jacobian."""
        return self._apply(_to_noise, [own], factor, effects, [Each(own.shape[1]), Total(1)])

    def to_effects(self, factor: Tensor, noise: Tensor, effects: Effects) -> list[Tensor]:
        """Its own effects, and the same."""
        return self._apply(_to_effects, [noise], factor, effects, [Each(noise.shape[1]), Total(1)])

    def slopes(
        self, factor: Tensor, noise: Tensor, gradient: Tensor, effects: Effects
    ) -> list[Tensor]:
        """From the log density's derivative in its effects, those in Λ and in each link's."""
        outer = ((link.parents, effects[link.outer].shape) for link in self.links)
        outputs: list[lockstep.Output] = [Total(len(factor))]
        outputs += [ByLevel(shape[1], parents, shape[0]) for parents, shape in outer]
        return self._apply(_slopes, [noise, gradient], factor, effects, outputs)

    @property
    def _is_diagonal(self) -> bool:
        return self.information.shape[1] == self.linear.shape[1] > 1

    def _apply(
        self,
        formula: per_level.MatrixFormula,
        own: list[Tensor],
        factor: Tensor,
        effects: Effects,
        outputs: Sequence[lockstep.Output],
    ) -> list[Tensor]:
        if self._is_diagonal:
            return self._effect_by_effect(formula, own, factor, outputs)
        inputs: list[lockstep.Input] = [*map(Own, (*own, self.information, self.linear))]
        inputs.append(Common(factor))
        size = self.linear.shape[1]
        for outer, parents, coupling in self.links:
            inputs += [Own(coupling), Picked(effects[outer], parents)]
            size = max(size, effects[outer].shape[1])
        return per_level.apply(formula, inputs, outputs, factor.shape[1], size)

    def _effect_by_effect(
        self,
        formula: per_level.MatrixFormula,
        own: list[Tensor],
        factor: Tensor,
        outputs: Sequence[lockstep.Output],
    ) -> list[Tensor]:
        """With H and Λ both diagonal, each effect is a level of its own."""
        num_levels, size = self.linear.shape
        which = torch.arange(size, dtype=torch.int32, device=factor.device).repeat(num_levels)
        given = (*own, self.information, self.linear)
        inputs: list[lockstep.Input] = [Own(each.flatten(0, 1)[:, None]) for each in given]
        inputs.append(Picked(factor[:, None], which))
        singles = [
            Each(1) if isinstance(x, Each) else x if x.size == 1 else ByLevel(1, which, size)
            for x in outputs
        ]
        found = per_level.apply(formula, inputs, singles, factor.shape[1], 1)
        return [
            result.view_as(own[0]) if isinstance(x, Each) else result.view(x.size, -1)
            for x, result in zip(outputs, found, strict=True)
        ]


class _Level:
    """One level's matrices."""

    def __init__(self, information: Matrix, linear: Matrix, factor: Matrix, *links: Matrix) -> None:
        size = len(linear)
        self.couplings = [entries.with_rows(size) for entries in links[::2]]
        for coupling, parent in zip(self.couplings, links[1::2], strict=True):
            linear = linear - coupling @ parent
        self.linear, self._is_diagonal = linear, len(factor) == size
        self.factor = (
            factor.as_diagonal() if self._is_diagonal else factor.with_rows(size).as_lower()
        )
        #: HΛ.
        self.product = information.with_rows(size) @ self.factor
        # So that ΛR'⁻¹ is lower triangular. Otherwise it would turn ε as the correlations change.
        self.root = (self.factor.T @ self.product).plus_diagonal(1.0).root(upper=True)
        #: R⁻¹Λ'b.
        self.centre = self.root.solve(self.factor.T @ linear)

    def standard(self, noise: Matrix) -> Matrix:
        """v."""
        return self.root.solve_transposed(self.centre + noise)

    def log_density(self, standard: Matrix) -> Value:
        return standard.dot(standard) * -0.5 - self.root.log_determinant()

    def like_factor(self, left: Matrix, right: Matrix) -> Matrix:
        """Their product, where Λ has entries."""
        return left.diagonal_of_product(right) if self._is_diagonal else left @ right


def _to_effects(noise: Matrix, *given: Matrix) -> tuple[Matrix, Value]:
    level = _Level(*given)
    standard = level.standard(noise)
    return level.factor @ standard, level.log_density(standard)


def _to_noise(effects: Matrix, *given: Matrix) -> tuple[Matrix, Value]:
    level = _Level(*given)
    standard = level.factor.solve(effects)
    return level.root.transposed_times(standard) - level.centre, level.log_density(standard)


def _slopes(noise: Matrix, gradient: Matrix, *given: Matrix) -> list[Matrix]:
    """The chain rule, backwards through `_to_effects`. A stands for RR'."""
    level = _Level(*given)
    root, centre, standard = level.root, level.centre, level.standard(noise)
    pull = root.solve(level.factor.T @ gradient - standard)
    in_centre = root.solve_transposed(pull)
    # The derivative in A, plus its transpose, is -R'⁻¹ M R⁻¹. M's terms come from the mean, from
    # the noise by way of the factorisation, and from the log determinant.
    middle = (pull @ (centre + noise).T + centre @ pull.T).mirrored().plus_diagonal(1.0)
    in_inner = root.solve_transposed(root.solve_transposed(middle).T)
    in_factor = (
        level.like_factor(gradient, standard.T)
        + level.like_factor(level.linear, in_centre.T)
        - level.like_factor(level.product, in_inner)
    )
    in_linear = level.factor @ in_centre
    return [in_factor, *(coupling.T @ in_linear * -1.0 for coupling in level.couplings)]
