"""A grouping's effects as a function of their covariance, and of noise that stays fixed.

If a level's rows gave the log-likelihood b'u - u'Hu / 2, and its prior were N(0, ΛΛ'), then its
effects would be u = Λv, where v = R'⁻¹(R⁻¹Λ'b + ε), RR' = I + Λ'HΛ, and ε is standard normal.
Holding ε while Λ moves is therefore close to integrating the effects out. It is the centred form
for a level with many rows, and the non-centred form for one with few. H and b are only a guide: the
density here is the exact one, with the map's Jacobian.
"""

from functools import reduce
from operator import mul
from typing import Any, NamedTuple

from torch import Tensor

from torchsmc.kernels import lockstep
from torchsmc.kernels.lockstep import Common, Each, Own, Total
from torchsmc.kernels.small import Cholesky, dot, lower, square, times, transposed_times


class Transport(NamedTuple):
    """In its methods, `factor` is Λ as `[size², chains]`."""

    #: H as `[levels, size²]`, and b as `[levels, size]`.
    information: Tensor
    linear: Tensor

    def to_noise(self, factor: Tensor, effects: Tensor) -> list[Tensor]:
        """ε, and `[1, chains]` of the effects' log prior with the log Jacobian."""
        return self._apply(_to_noise, factor, [effects], [Each(effects.shape[1]), Total(1)])

    def to_effects(self, factor: Tensor, noise: Tensor) -> list[Tensor]:
        """The effects, and the same."""
        return self._apply(_to_effects, factor, [noise], [Each(noise.shape[1]), Total(1)])

    def slope(self, factor: Tensor, noise: Tensor, gradient: Tensor) -> Tensor:
        """The log density's derivative in Λ, given the log-likelihood's in the effects."""
        return self._apply(_slope, factor, [noise, gradient], [Total(len(factor))])[0]

    def _apply(self, formula: Any, factor: Tensor, own: list[Tensor], outputs: Any) -> list[Tensor]:
        inputs = [Own(self.information), Own(self.linear), Common(factor), *map(Own, own)]
        return lockstep.apply(formula, inputs, outputs, factor.shape[1])


class _Level:
    """One level's matrices, in code that `Lanes` can follow."""

    def __init__(self, information: Any, linear: Any, factor: Any) -> None:
        self.factor = lower(factor)
        #: HΛ.
        self.product = [transposed_times(self.factor, row) for row in square(information)]
        inner = [transposed_times(self.factor, each) for each in zip(*self.product, strict=True)]
        self.root = Cholesky([[*row[:i], row[i] + 1] for i, row in enumerate(inner)])
        #: R⁻¹Λ'b.
        self.centre = self.root.solve(transposed_times(self.factor, linear))

    def standard(self, noise: Any) -> Any:
        """v."""
        return self.root.solve_transposed([a + b for a, b in zip(self.centre, noise, strict=True)])

    def log_density(self, standard: Any) -> Any:
        return reduce(mul, self.root.inverse_diagonal).log() - dot(standard, standard) * 0.5


def _to_effects(information: Any, linear: Any, factor: Any, noise: Any) -> Any:
    level = _Level(information, linear, factor)
    standard = level.standard(noise)
    return [times(level.factor, standard), [level.log_density(standard)]]


def _to_noise(information: Any, linear: Any, factor: Any, effects: Any) -> Any:
    level, standard = _Level(information, linear, factor), list[Any]()
    for effect, row in zip(effects, level.factor, strict=True):
        standard.append((effect - dot(row, standard) if standard else effect) / row[-1])
    pairs = zip(level.root.transposed_times(standard), level.centre, strict=True)
    return [[value - centre for value, centre in pairs], [level.log_density(standard)]]


def _slope(information: Any, linear: Any, factor: Any, noise: Any, gradient: Any) -> Any:
    """The chain rule, backwards through `_to_effects`. A stands for RR'."""
    level, span = _Level(information, linear, factor), range(len(noise))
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
            + noise[max(i, j)] * pull[min(i, j)]
            + float(i == j)
            for j in span
        ]
        for i in span
    ]
    half = [root.solve_transposed(row) for row in middle]
    in_inner = [root.solve_transposed(column) for column in zip(*half, strict=True)]
    return [
        [
            gradient[i] * standard[j]
            + linear[i] * in_centre[j]
            - dot(level.product[i], in_inner[j])
            for i in span
            for j in span
        ]
    ]
