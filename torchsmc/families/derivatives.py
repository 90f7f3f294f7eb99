"""Derivatives of a family's formulas, as code that runs on tensors and on lanes.

A formula is run once on terms, which `forms/slopes.py` differentiates.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, cast

from torchsmc.families.base import Family
from torchsmc.forms.program import Program
from torchsmc.forms.slopes import differentiable, slopes
from torchsmc.forms.terms import Graph, Varies
from torchsmc.kernels.values import Value, Values

_Formula = Literal["log_density", "log_kernel", "log_normaliser"]
_Wanted = Literal["gradient", "expansion", "curvature"]


def gradient(family: Family, eta: Value, y: Value, *extras: Value) -> list[Value]:
    """The log density, and its slope in η and in each extra."""
    return _run(family, "log_density", "gradient", eta, y, extras)


def kernel_gradient(family: Family, eta: Value, y: Value, *extras: Value) -> list[Value]:
    """The same of `log_kernel`."""
    return _run(family, "log_kernel", "gradient", eta, y, extras)


def normaliser_gradient(family: Family, y: Value, *extras: Value) -> list[Value]:
    """`log_normaliser`, and its slope in each extra."""
    value, _, *in_extras = _run(family, "log_normaliser", "gradient", y, y, extras)
    return [value, *in_extras]


def expansion(family: Family, eta: Value, y: Value, *extras: Value) -> list[Value]:
    """The log density, and its slope and curvature in η."""
    return _run(family, "log_density", "expansion", eta, y, extras)


def curvature(family: Family, eta: Value, y: Value, *extras: Value) -> Value:
    return _run(family, "log_density", "curvature", eta, y, extras)[0]


def _run(
    family: Family, formula: _Formula, wanted: _Wanted, eta: Value, y: Value, extras: Values
) -> list[Value]:
    columns = [y] if family.response_columns == 1 else cast(Sequence[Value], y)
    # A kernel lifts terms of the extras out of its loop only if their constants are made there.
    like = extras[-1] if extras else eta
    return _program(family, formula, wanted, len(extras))([eta, *columns, *extras], like)


@lru_cache(maxsize=256)
def _program(family: Family, formula: _Formula, wanted: _Wanted, num_extras: int) -> Program:
    graph = Graph()
    eta = graph.leaf("predictor", 0, Varies.BY_BOTH)
    y = [graph.leaf("column", k, Varies.BY_ROW) for k in range(family.response_columns)]
    extras = [graph.leaf("extra", k, Varies.BY_PARTICLE) for k in range(num_extras)]
    first = [] if formula == "log_normaliser" else [eta]
    value = differentiable(getattr(family, formula)(*first, y if y[1:] else y[0], *extras))
    if wanted == "gradient":
        results = [value, *slopes(value, [eta, *extras])]
    else:
        (slope,) = slopes(value, [eta])
        (bend,) = slopes(slope, [eta])
        results = [value, slope, bend] if wanted == "expansion" else [bend]
    return Program.of([eta, *y, *extras], results)
