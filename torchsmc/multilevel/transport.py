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
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

from torch import Tensor

from torchsmc.kernels import lockstep
from torchsmc.kernels.lockstep import ByLevel, Common, Each, Own, Picked, Total
from torchsmc.kernels.small import UpperCholesky, dot, lower, rows, square, times, transposed_times

Effects = Mapping[int, Tensor] | Sequence[Tensor]


class Link(NamedTuple):
    """To a grouping around this one. A level's b is less C times its parent's effects."""

    outer: int
    #: `[levels]` in int32, and C as `[levels, size × the outer size]`.
    parents: Tensor
    coupling: Tensor


class Transport(NamedTuple):
    """In its methods, `factor` is Λ as `[size², chains]`, and `effects` are by grouping."""

    #: H as `[levels, size²]`, and b as `[levels, size]`.
    information: Tensor
    linear: Tensor
    links: Sequence[Link]

    def knee(self) -> Tensor:
        """Each effect's usual standard error. An sd far below it cannot be told from zero."""
        size = self.linear.shape[1]
        return self.information[:, :: size + 1].mean(0).rsqrt()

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
        outputs = [Total(factor.shape[0]), *(ByLevel(s[1], parents, s[0]) for parents, s in outer)]
        return self._apply(_slopes, [noise, gradient], factor, effects, outputs)

    def _apply(
        self, formula: Any, own: list[Tensor], factor: Tensor, effects: Effects, outputs: Any
    ) -> list[Tensor]:
        inputs: list[lockstep.Input] = [*map(Own, (*own, self.information, self.linear))]
        inputs.append(Common(factor))
        for outer, parents, coupling in self.links:
            inputs += [Own(coupling), Picked(effects[outer], parents)]
        return lockstep.apply(formula, inputs, outputs, factor.shape[1])


class _Level:
    """One level's matrices, in code that `Lanes` can follow."""

    def __init__(self, information: Any, linear: Any, factor: Any, *links: Any) -> None:
        self.couplings = [rows(entries, len(linear)) for entries in links[::2]]
        for coupling, parent in zip(self.couplings, links[1::2], strict=True):
            linear = [b - each for b, each in zip(linear, times(coupling, parent), strict=True)]
        self.linear = linear
        self.factor = lower(factor)
        #: HΛ.
        self.product = [transposed_times(self.factor, row) for row in square(information)]
        inner = [transposed_times(self.factor, each) for each in zip(*self.product, strict=True)]
        # So that ΛR'⁻¹ is lower triangular. Otherwise it would turn ε as the correlations change.
        self.root = UpperCholesky(
            [[*row[:i], row[i] + 1, *row[i + 1 :]] for i, row in enumerate(inner)]
        )
        #: R⁻¹Λ'b.
        self.centre = self.root.solve(transposed_times(self.factor, linear))

    def standard(self, noise: Any) -> Any:
        """v."""
        return self.root.solve_transposed([a + b for a, b in zip(self.centre, noise, strict=True)])

    def log_density(self, standard: Any) -> Any:
        return reduce(mul, self.root.inverse_diagonal).log() - dot(standard, standard) * 0.5


def _to_effects(noise: Any, *given: Any) -> Any:
    level = _Level(*given)
    standard = level.standard(noise)
    return [times(level.factor, standard), [level.log_density(standard)]]


def _to_noise(effects: Any, *given: Any) -> Any:
    level, standard = _Level(*given), list[Any]()
    for effect, row in zip(effects, level.factor, strict=True):
        standard.append((effect - dot(row, standard) if standard else effect) / row[-1])
    pairs = zip(level.root.transposed_times(standard), level.centre, strict=True)
    return [[value - centre for value, centre in pairs], [level.log_density(standard)]]


def _slopes(noise: Any, gradient: Any, *given: Any) -> Any:
    """The chain rule, backwards through `_to_effects`. A stands for RR'."""
    level, span = _Level(*given), range(len(noise))
    root, standard = level.root, level.standard(noise)
    pairs = zip(transposed_times(level.factor, gradient), standard, strict=True)
    pull = root.solve([slope - value for slope, value in pairs])
    in_centre = root.solve_transposed(pull)
    # The derivative in A, plus its transpose, is -R'⁻¹ M R⁻¹. M's terms come from the mean, from
    # the noise by way of the factorisation, and from the log determinant.
    middle = [
        [
            pull[i] * level.centre[j]
            + pull[j] * level.centre[i]
            + noise[min(i, j)] * pull[max(i, j)]
            + float(i == j)
            for j in span
        ]
        for i in span
    ]
    half = [root.solve_transposed(row) for row in middle]
    in_inner = [root.solve_transposed(column) for column in zip(*half, strict=True)]
    in_factor = [
        gradient[i] * standard[j]
        + level.linear[i] * in_centre[j]
        - dot(level.product[i], in_inner[j])
        for i in span
        for j in span
    ]
    in_linear = times(level.factor, in_centre)
    in_parents = (
        [-dot(column, in_linear) for column in zip(*coupling, strict=True)]
        for coupling in level.couplings
    )
    return [in_factor, *in_parents]
