"""A row's log density as a list of elementwise steps, which runs on tensors and on lanes."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn.functional import logsigmoid

from torchsmc.kernels.special import digamma, trigamma
from torchsmc.kernels.values import Value, Values

#: Comparisons give 1 or 0, and `where` takes its second argument where the first is not 0.
OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": torch.abs,
    "sqrt": torch.sqrt,
    "exp": torch.exp,
    "expm1": torch.expm1,
    "log": torch.log,
    "log1p": torch.log1p,
    "lgamma": torch.lgamma,
    "sigmoid": torch.sigmoid,
    "log_sigmoid": logsigmoid,
    "log_ndtr": torch.special.log_ndtr,
    "erf": torch.erf,
    "sin": torch.sin,
    "cos": torch.cos,
    "floor": torch.floor,
    "less": lambda a, b: (a < b).to(a.dtype),
    "equal": lambda a, b: (a == b).to(a.dtype),
    "where": lambda flag, a, b: torch.where(flag != 0, a, b),
    "logsumexp": lambda *parts: torch.stack(torch.broadcast_tensors(*parts)).logsumexp(0),
    # The rest are what simplifying and differentiating make.
    "if_less": lambda a, b, then, otherwise: torch.where(a < b, then, otherwise),
    "if_equal": lambda a, b, then, otherwise: torch.where(a == b, then, otherwise),
    # The larger, as a shift that has no derivative.
    "peak": lambda a, b: a.maximum(b),
    # An exponential that is added to one, so that a kernel may leave it above 1e-31.
    "decay": torch.exp,
    # `lgamma` above zero, and its derivatives.
    "log_gamma": torch.lgamma,
    "digamma": digamma,
    "trigamma": trigamma,
    # φ(x) / Φ(x).
    "hazard": lambda x: math.sqrt(2 / math.pi) / torch.special.erfcx(x * -math.sqrt(0.5)),
}


class Step(NamedTuple):
    #: One of `OPERATIONS`, or "predictor", "column" or "constant".
    operation: str
    #: The places of earlier steps.
    arguments: tuple[int, ...] = ()
    #: A constant, or which predictor or column.
    number: float = 0


class Formula(NamedTuple):
    """Its last step is the result. Equal formulas share their compiled kernels."""

    steps: tuple[Step, ...]

    def __call__(self, predictors: Values, columns: Values) -> Value:
        values: list[Value] = []
        for operation, arguments, number in self.steps:
            if operation == "constant":
                values.append(predictors[0].new_tensor(number))
            elif operation in ("predictor", "column"):
                values.append((predictors if operation == "predictor" else columns)[int(number)])
            else:
                values.append(OPERATIONS[operation](*(values[k] for k in arguments)))
        return values[-1]
