"""The likelihood of whole groups, from the parameters to the inputs of an integral and back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor
from torch.autograd.function import FunctionCtx, once_differentiable
from torch.nn.functional import pad

from torchsmc.core.model import Theta, count_particles, tile_budget
from torchsmc.data.batch import Batch, take, to_device
from torchsmc.errors import ArgumentError
from torchsmc.families.base import Continuous, Family
from torchsmc.families.parameters import IDENTITY
from torchsmc.kernels import lockstep
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.emitter import cuts
from torchsmc.kernels.lockstep import ByRow, Each, Input, Own, Runs
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.glm import predictors
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.group_rows import Groups
from torchsmc.models.multilevel.groups import covariance_factor
from torchsmc.models.multilevel.integrals import LOG_ZERO, GaussianIntegral, Quadrature, Task
from torchsmc.numerics.quadrature import MAX_DIMENSION
from torchsmc.problems import Entry, Problem
from torchsmc.runtime import heartbeat, rng

# Binary groups of up to this many rows are summed in float32, unless the tolerance is under this.
_FLOAT32_WEIGHT, _FLOAT32_TOLERANCE = 100, 1e-6
# Rows × particles beside which handing a task to a thread costs little.
_TASK_WORK = 2**13
# Its kernel is unrolled, and grows as the cube of the effects.
_MOST_IN_CLOSED_FORM = 64

_Formula = GaussianIntegral | Quadrature


@dataclass(frozen=True)
class GroupLikelihood(ABC):
    """A row's record is its x, what multiplies each effect, its offset, its y and its weight."""

    regression: GeneralizedLinearModel
    name: str
    #: Effects for each group.
    size: int

    @property
    def record_length(self) -> int:
        return (
            self.regression.num_features + self.size + self.regression.family.response_columns + 2
        )

    def prepare(self, batch: Batch) -> Batch:
        return batch

    def groups(self, batch: Batch) -> Groups:
        """Of a prepared batch."""
        return Groups.unpacked(batch["rows"], self.record_length)

    def features(self, batch: Batch) -> Tensor | None:
        """The x of all rows, or None if the log-likelihood is quadratic in their coefficients."""
        return self.groups(batch).records[:, : self.regression.num_features].double()

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        """`[particles, groups]`, which autograd can differentiate once."""
        groups = self.groups(batch)
        return self._integrals(theta, groups).add_(self._constants(theta, groups, batch))

    def draw(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """Each group's effects, given each particle: `[particles, groups, size]` in float32."""

        def effects(some: Theta, groups: Groups) -> Tensor:
            noise = self._noise(len(groups.sizes), count_particles(some), generator)
            given = *self._inputs(some, groups), groups.sizes, noise.permute(2, 1, 0)
            white = _integrate(self._formula("draw"), *given)[0][: count_particles(some)]
            return (white.double() @ covariance_factor(some, self.name).mT).float()

        return self._in_tiles(effects, theta, self.groups(batch))

    def _integrals(self, theta: Theta, groups: Groups) -> Tensor:
        def integrals(some: Theta, groups: Groups) -> Tensor:
            inputs, columns = self._inputs(some, groups)
            formula = self._formula("slopes" if inputs.requires_grad else "value")
            values = _Integral.apply(inputs, formula, columns, groups.sizes)
            return values[: count_particles(some)].double()

        return self._in_tiles(integrals, theta, groups)

    def _in_tiles(
        self, function: Callable[[Theta, Groups], Tensor], theta: Theta, groups: Groups
    ) -> Tensor:
        """Join `[particles, groups, ...]` from tiles. A large group takes few particles at once."""
        count, lanes = count_particles(theta), lockstep.best_width(torch.float32)
        budget = tile_budget(groups.sizes.device) // (1 if groups.sizes.is_cpu else 4)

        def tiles(run: Groups) -> Iterator[Tensor]:
            step = lanes * max(1, 2 * budget // (lanes * len(run.records)))
            for start in range(0, count, step):
                heartbeat.beat()
                yield function(take(theta, slice(start, start + step)), run)

        runs = groups.runs(max(1, budget // max(count, lanes)))
        by_run = ([*tiles(run)] for run in runs)
        return torch.cat([torch.cat(own) if len(own) > 1 else own[0] for own in by_run], 1)

    @abstractmethod
    def _formula(self, task: Task) -> _Formula: ...

    @abstractmethod
    def _inputs(self, theta: Theta, groups: Groups) -> tuple[Tensor, Tensor]:
        """For `_integrate`: the inputs, and the `[rows, numbers]` that all particles share."""

    @abstractmethod
    def _constants(self, theta: Theta, groups: Groups, batch: Batch) -> Tensor:
        """The terms that do not hold the effects."""

    @abstractmethod
    def _noise(self, num_groups: int, count: int, generator: Generator) -> Tensor: ...


class InClosedForm(GroupLikelihood):
    """Gaussian rows. A prepared record is √weight × (x, 1, y - offset, the effects' columns)."""

    @property
    def moments_length(self) -> int:
        return self.record_length - 1

    def prepare(self, batch: Batch) -> Batch:
        """Only the records' Gram matrix matters, so a large group shrinks to a triangle."""
        if "rows" not in batch:
            return batch
        groups = super().groups(batch)
        sizes = [self.regression.num_features, self.size, 1, 1, 1]
        x, z, offset, y, weights = groups.records.double().split(sizes, 1)
        records = torch.cat([x, torch.ones_like(y), y - offset, z], 1).mul_(weights.sqrt())
        rest = {name: value for name, value in batch.items() if name != "rows"}
        moments = Groups(records, groups.sizes).triangular().packed()
        return {**rest, "moments": moments, "total_weight": groups.totals(weights[:, 0])}

    def groups(self, batch: Batch) -> Groups:
        return Groups.unpacked(batch["moments"], self.moments_length)

    def features(self, batch: Batch) -> None:
        return None

    def _formula(self, task: Task) -> GaussianIntegral:
        return GaussianIntegral(self.size, task)

    def _inputs(self, theta: Theta, groups: Groups) -> tuple[Tensor, Tensor]:
        beta, factor = (
            predictors.coefficients(self.regression.family, theta),
            covariance_factor(theta, self.name),
        )
        residual = torch.cat([-beta, torch.ones_like(beta[:, :1])], 1)
        # One product gives the residuals from the first columns, and the loadings from the rest.
        parts = [
            pad(residual[:, None], (0, self.size)),
            pad(factor.mT, (residual.shape[1], 0)),
        ]
        matrices = torch.cat(parts, 1) / theta["sigma"].reshape(-1, 1, 1)
        matrices = _in_blocks(matrices, torch.float64).permute(0, 3, 2, 1)
        inputs = torch.bmm(groups.records.expand(len(matrices), -1, -1), matrices.flatten(2))
        return inputs.unflatten(2, matrices.shape[2:]), groups.records[:, :0]

    def _constants(self, theta: Theta, groups: Groups, batch: Batch) -> Tensor:
        return -(theta["sigma"].reshape(-1, 1).log() + LOG_SQRT_2PI) * batch["total_weight"]

    def _noise(self, num_groups: int, count: int, generator: Generator) -> Tensor:
        return rng.normal((self.size, num_groups, count), generator)


@dataclass(frozen=True)
class ByQuadrature(GroupLikelihood):
    tolerance: float
    goes_furthest: bool = False

    def errors(self, theta: Theta, groups: Groups) -> Tensor:
        """`[particles, groups]`, against finer rules."""
        finer = ByQuadrature(self.regression, self.name, self.size, self.tolerance / 100, True)
        return self._integrals(theta, groups) - finer._integrals(theta, groups)

    def _integrals(self, theta: Theta, groups: Groups) -> Tensor:
        # Neighbouring particles go on to finer rules together, and wide effects need the finest.
        order = theta[f"{self.name}_sd"].sum(1).argsort()
        return super()._integrals(take(theta, order), groups)[order.argsort()]

    def _formula(self, task: Task) -> Quadrature:
        # An error that is the same for all shifts does not bias a draw, and none adds up.
        tolerance = 1e-2 if task == "draw" else self.tolerance
        return Quadrature(self.regression.family, self.size, task, tolerance, self.goes_furthest)

    def _inputs(self, theta: Theta, groups: Groups) -> tuple[Tensor, Tensor]:
        family, records = self.regression.family, groups.records.double()
        x, z, offset, columns = records.tensor_split(self._cuts, 1)
        is_narrow = family.dtype != torch.float64 and not self.goes_furthest
        is_narrow &= self.tolerance >= _FLOAT32_TOLERANCE
        is_narrow &= x.is_cpu  # a look at the rows would stall any other device
        is_narrow = is_narrow and bool(groups.totals(columns[:, -1]).max() <= _FLOAT32_WEIGHT)
        dtype = torch.float32 if is_narrow else torch.float64
        places = _in_blocks(torch.arange(count_particles(theta), device=x.device), dtype)
        theta = take(theta, places.flatten())
        coefficients = predictors.coefficients(family, theta)
        eta = torch.addmm(offset + coefficients[:, -1], x, coefficients[:, :-1].T)
        loadings = (z @ column.T for column in covariance_factor(theta, self.name).unbind(2))
        extras = (
            extra.T.expand_as(eta)
            for extra in predictors.row_constants(family, theta, columns[:, 0])
        )
        parts = (part.to(dtype).unflatten(1, places.shape) for part in (eta, *loadings, *extras))
        return torch.stack([part.transpose(0, 1) for part in parts], 2), columns

    def _constants(self, theta: Theta, groups: Groups, batch: Batch) -> Tensor:
        columns = groups.records[:, self._cuts[-1] :].double().T
        return groups.totals(
            self.regression.family.log_constant(columns[:-1].squeeze(0)) * columns[-1]
        )

    def _noise(self, num_groups: int, count: int, generator: Generator) -> Tensor:
        return rng.uniform((self.size + 1, num_groups, count), generator)

    @property
    def _cuts(self) -> list[int]:
        first = self.regression.num_features
        return [first, first + self.size, first + self.size + 1]


def suits_quadrature(family: Family) -> bool:
    """Where a group may have several modes, the search for them needs y to be η plus noise."""
    return family.is_log_concave or (isinstance(family, Continuous) and family.link is IDENTITY)


def choose_likelihood(
    regression: GeneralizedLinearModel, name: str, size: int, tolerance: float
) -> GroupLikelihood:
    family, model = regression.family, type(regression).__name__
    if not 0 < tolerance < math.inf:
        raise ArgumentError(
            f"tolerance must be a positive number of nats, got {tolerance}",
            kind="out-of-range",
            parameter="tolerance",
        )
    if not suits_quadrature(family):
        raise ArgumentError(
            f"quadrature could miss a mode of a group's effects under this {model}",
            kind="no-quadrature",
            parameter="regression",
            remedy="Use the Gibbs sampler",
        )
    method, most = "quadrature", MAX_DIMENSION if family.is_log_concave else 1
    if family.is_gaussian:
        method, most = "the closed form", _MOST_IN_CLOSED_FORM
    if size > most:
        limit = f"{method} takes at most {most} of a {model}'s effects for each group, and "
        cause = limit, Entry(name), f" has {size}"
        raise ArgumentError(Problem("too-many-effects", cause, "Use the Gibbs sampler for more"))
    if family.is_gaussian:
        return InClosedForm(regression, name, size)
    return ByQuadrature(regression, name, size, tolerance)


def _in_blocks(values: Tensor, dtype: torch.dtype) -> Tensor:
    """`[particles, ...]` as `[blocks, lanes, ...]`. The last particle fills what is left over."""
    width = lockstep.best_width(dtype) if compiled_for(values.detach()) else len(values)
    if missing := -len(values) % width:
        values = torch.cat([values, values[-1:].expand(missing, *values.shape[1:])])
    return values.unflatten(0, (-1, width))


def _integrate(
    formula: _Formula, inputs: Tensor, columns: Tensor, sizes: Tensor, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each block of particles in each group is an item.

    Args:
        inputs: `[blocks, rows, numbers, lanes]`. Any slopes in them have this shape too.
        noise: `[particles, groups, numbers]`, as the outputs are, but for their padding.
    """
    (blocks, num_rows, size, width), dtype = inputs.shape, inputs.dtype
    own = inputs.new_empty(blocks * len(sizes), 0, width)
    if noise is not None:
        own = _in_blocks(noise.to(dtype), dtype).permute(0, 2, 3, 1).flatten(0, 1)
    starts = pad(sizes.repeat(blocks).cumsum(0), (1, 0)).int()
    runs = Runs(
        inputs.flatten(0, 1), columns.to(dtype).repeat(blocks, 1), starts, formula.num_shared
    )
    given: list[Input] = [Own(own), runs]
    if (ladder := formula.ladder) is not None:
        given.append(ladder._replace(values=to_device(ladder.values.to(dtype), inputs.device)))
    outputs = (
        Each(formula.size if formula.task == "draw" else 1, dtype),
        ByRow(size * (formula.task == "slopes"), blocks * num_rows, dtype),
    )
    num_tasks = min(4 * torch.get_num_threads(), blocks * num_rows * width // _TASK_WORK)
    found, slopes = lockstep.apply(formula, given, outputs, width, cuts(len(own), num_tasks))
    by_particle = found.unflatten(0, (blocks, -1)).permute(0, 3, 1, 2).flatten(0, 1)
    return by_particle, slopes.unflatten(0, (blocks, -1))


class _Integral(torch.autograd.Function):
    """`[padded particles, groups]`, with the slopes that the formula found on its way."""

    @staticmethod
    def forward(
        context: FunctionCtx, inputs: Tensor, formula: _Formula, columns: Tensor, sizes: Tensor
    ) -> Tensor:
        values, slopes = _integrate(formula, inputs.detach(), columns, sizes)
        context.save_for_backward(slopes, sizes)
        return values[..., 0].where(values[..., 0] > LOG_ZERO / 2, -math.inf)

    @staticmethod
    @once_differentiable
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        slopes, sizes = context.saved_tensors
        by_group = outer[0].unflatten(0, (len(slopes), -1)).mT.contiguous()
        by_row = by_group.repeat_interleave(sizes, 1, output_size=slopes.shape[1])
        return slopes * by_row[:, :, None], None, None, None
