"""The whole way from a `log_prob` and some rows to a form that has been tried."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_rows, leaves, map_batch, take
from torchsmc.errors import brief
from torchsmc.forms.form import Form, OtherRows
from torchsmc.runtime import private
from torchsmc.runtime.devices import is_device_failure
from torchsmc.tracing import sizes
from torchsmc.tracing.assembly import ColumnMaker, OutsideSupport, assemble
from torchsmc.tracing.bounds import Interval
from torchsmc.tracing.graph import Graph, Side, Untraceable
from torchsmc.tracing.linear import with_few_predictors
from torchsmc.tracing.lowering import lower
from torchsmc.tracing.recorder import Record, record
from torchsmc.tracing.scalars import Pool
from torchsmc.tracing.sizes import FIRST, SECOND
from torchsmc.tracing.trial import LogProb, require_agreement


@dataclass(frozen=True)
class Examples:
    #: Far apart, and in the working precision.
    theta: dict[str, Tensor]
    #: The ends of each parameter's support.
    supports: Mapping[str, Interval]
    batch: Batch

    #: Whether guards that concern only the rows are left out.
    assumes_support: bool
    #: Whether records are of one particle, as for code that loops over them.
    is_single: bool = False

    def record(self, log_prob: LogProb, size: tuple[int, int]) -> Record:
        """On copies, of which each size takes different ones."""
        theta, batch = _some(self.theta, size[0]), _some(self.batch, size[1])
        theta = take(theta, slice(1)) if self.is_single else theta
        batch = map_batch(private.transposable, batch)
        parameters = {theta[name]: self.supports[name] for name in theta}
        return record(
            lambda: log_prob(theta, batch), parameters, leaves(batch), self.assumes_support
        )


def _some(batch: Batch, count: int) -> Batch:
    return take(batch, torch.arange(count, 2 * count, device="cpu") % count_rows(batch))


@dataclass(frozen=True)
class Trace:
    form: Form
    examples: Examples
    first: Record

    @property
    def columns(self) -> ColumnMaker:
        assert isinstance(self.form.columns, ColumnMaker)
        return self.form.columns

    def is_current(self, log_prob: LogProb, device: torch.device) -> bool:
        """Whether it still takes the same steps with the same constants, to the last bit."""
        if leaves(self.examples.theta)[0].device != device:
            return False
        try:
            with refusing_on_errors():
                again = self.examples.record(log_prob, FIRST)
        except Untraceable:
            return False
        return sizes.is_repeat(self.first, again)


def trace(log_prob: LogProb, examples: Examples) -> Trace:
    """Raises `Untraceable` on any doubt."""
    with refusing_on_errors():
        # Whatever it builds at its first call is then a constant.
        log_prob(_some(examples.theta, 2), _some(examples.batch, 3))
        first, second = (examples.record(log_prob, size) for size in (FIRST, SECOND))
        try:
            form = _form(first, second, examples)
            require_agreement(form, log_prob, examples.theta, examples.batch)
        except OutsideSupport:
            return trace(log_prob, replace(examples, assumes_support=False))
        except sizes.OtherSteps:
            if examples.is_single:
                raise
            return trace(log_prob, replace(examples, is_single=True))
    return Trace(form, examples, first)


def _form(first: Record, second: Record, examples: Examples) -> Form:
    graph, like = Graph(), next(iter(examples.theta.values()))
    general = sizes.generalised(first, second, graph)
    is_wide = any(n.dtype == torch.float64 and n.side == Side.BOTH for n in general.nodes)
    pool = Pool(graph, torch.float64 if is_wide else like.dtype, like.device, examples.is_single)
    inputs = iter(general.nodes)
    parameters = {name: next(inputs) for name in examples.theta}
    rows = [next(inputs) for _ in leaves(examples.batch)]
    result = with_few_predictors(pool, lower(general, pool))
    return assemble(pool, result, parameters, rows, examples.batch, general.assumptions)


@contextmanager
def refusing_on_errors() -> Iterator[None]:
    """The plain path meets the same error if it is the model's or the rows', and explains it."""
    try:
        yield
    except Untraceable:
        raise
    except OtherRows as error:
        raise Untraceable(str(error)) from error
    except Exception as error:
        if is_device_failure(error):
            raise
        raise Untraceable(f"tracing met {type(error).__name__}: {brief(error)}") from error
