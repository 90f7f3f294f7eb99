"""A model of an `nn.Module`'s parameters."""

import copy
import inspect
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MethodType

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.func import functional_call, vmap

from torchsmc.core.model import Model, Output, Theta
from torchsmc.core.routing import Arguments, Call, Router
from torchsmc.data.batch import Batch, count_rows
from torchsmc.errors import ArgumentError, ArgumentTypeError, UnsupportedError, brief
from torchsmc.runtime import private
from torchsmc.runtime.compiled import uncompiled

# `functional_call` changes the module while it runs, so threads take turns.
_SWAPPING = threading.RLock()


class ModuleModel(Model):
    """What `Model.from_module` builds."""

    # The likelihood is the user's, so it gets the checks that a subclass's would.
    _findings = frozenset({"log_prob"})

    def __init__(
        self,
        module: nn.Module,
        log_prob: Callable[[Output, Batch], Tensor],
        prior: Distribution | Mapping[str, Distribution],
        parameters: str | Sequence[str] | None,
        predict: Callable[[Output], Tensor] | None,
        simulate: Callable[[Output], Tensor] | None,
    ) -> None:
        if not isinstance(module, nn.Module) or not callable(log_prob):
            raise ArgumentTypeError(
                "from_module takes an nn.Module, and a function log_prob(output, y)",
                kind="not-a-module",
                parameter="module",
            )
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise ArgumentError(
                "the module has lazy layers",
                kind="lazy-module",
                parameter="module",
                remedy="Call it once, to give them their shapes",
            )
        # A copy, since calls swap its parameters, and training it on must not change a posterior.
        module = _own_copy(module).requires_grad_(False).eval()
        if isinstance(prior, Mapping) and parameters is not None:
            raise ArgumentTypeError(
                "a dict of priors already chooses the parameters",
                kind="conflicting-options",
                parameter="parameters",
                remedy="Leave those out",
            )
        names = [parameters] if isinstance(parameters, str) else parameters
        given = (
            prior
            if isinstance(prior, Mapping)
            else dict.fromkeys([""] if names is None else names, prior)
        )
        super().__init__(_priors_by_parameter(module, given))
        self.module, self._row_log_prob, self._predict = module, log_prob, predict
        self._simulate = simulate
        self._router = Router(_arguments_of(module), Arguments.of(log_prob, skip=1))
        chosen = [module.get_parameter(name) for name in self.priors]
        self._weights = {name: module.get_parameter(name).clone() for name in self.priors}
        for parameter in chosen:
            parameter.zero_()  # never used, and so no reason for a checkpoint to be refused
        # Half precision could not tell the particles apart.
        self.to(chosen[0].device, torch.promote_types(chosen[0].dtype, torch.float32))
        self.tile_cost = max(len(parameter) if parameter.ndim else 1 for parameter in chosen)

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        inputs, outcome = self._router.split(batch)

        def of_rows(output: Output) -> Tensor:
            values = self._row_log_prob(output, *outcome.args, **outcome.kwargs)
            if not isinstance(values, Tensor) or values.shape not in (
                (count_rows(batch),),
                (count_rows(batch), 1),
            ):
                got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise ArgumentError(
                    f"log_prob(output, y) must return shape [rows] = [{count_rows(batch)}], got "
                    f"{got}",
                    kind="wrong-shape",
                    parameter="log_prob",
                    remedy="Match the output's shape to y's, and sum over any further axes",
                )
            return values.reshape(-1)

        return self._for_each_particle(of_rows, theta, inputs)

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        use = self._predict or (lambda output: output)
        return self._router.predict(x, partial(self._for_each_particle, use, theta))

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        if self._simulate is None:
            raise UnsupportedError(
                "to draw outcomes, give from_module a function simulate(output), such as "
                "simulate=lambda output: Normal(output[:, 0], 0.1).sample()",
                kind="undefined-method",
                parameter="simulate",
            )
        draw = partial(self._for_each_particle, self._simulate, theta, randomness="different")
        return self._router.predict(x, draw)

    def _for_each_particle(
        self, use: Callable[[Output], Tensor], theta: Theta, inputs: Call, randomness: str = "error"
    ) -> Tensor:
        """Layers that come before the first sampled parameter run once, for all particles."""

        def of_one(parameters: Theta) -> Tensor:
            return use(functional_call(self.module, parameters, *inputs))

        theta = {name: value.to(self.dtype) for name, value in theta.items()}
        # vmap cannot enter compiled code.
        with _SWAPPING, uncompiled():
            try:
                return vmap(of_one, randomness=randomness)(theta)
            except RuntimeError as error:
                if not re.search("vmap|Batching rule|Sparse", str(error)):
                    raise
            # Recurrent layers, sparse rows and code that branches take one particle at a time.
            particles = zip(*theta.values(), strict=True)
            return torch.stack([of_one(dict(zip(theta, one, strict=True))) for one in particles])

    def _start_values(self) -> Mapping[str, Tensor]:
        return self._weights

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return self.dtype  # rows are cast to the layers' precision


def _own_copy(module: nn.Module) -> nn.Module:
    """After `net.forward = torch.compile(net.forward)`, a plain copy still calls the original."""
    copies: dict[int, object] = {}
    own = copy.deepcopy(module, copies)
    for layer in own.modules():
        for name, value in vars(layer).items():
            method = inspect.unwrap(value) if inspect.isfunction(value) else None
            if not inspect.ismethod(method) or id(method.__self__) not in copies:
                continue
            if not private.is_compiled(value):
                raise ArgumentError(
                    f"{type(layer).__name__}.{name} is a wrapper that a copy of the module cannot "
                    "follow, so the sampled parameters would have no effect",
                    kind="wrapped-method",
                    parameter="module",
                    remedy="Wrap the method in its class",
                )
            vars(layer)[name] = MethodType(method.__func__, copies[id(method.__self__)])
    return own


def _arguments_of(module: nn.Module) -> Arguments:
    """A wrapper that takes anything, as `torch.compile`'s does, passes it on to its only child."""
    found, children = Arguments.of(module.forward), list(module.children())
    is_wrapper = found.takes_more and not found.positional and len(children) == 1
    return _arguments_of(children[0]) if is_wrapper else found


def _priors_by_parameter(
    module: nn.Module, given: Mapping[str, Distribution]
) -> dict[str, Distribution]:
    """A name covers a parameter, or all of a layer's. The longest name that covers one decides."""
    shapes = {name: parameter.shape for name, parameter in module.named_parameters()}
    chosen: dict[str, Distribution] = {}
    for prefix in sorted(given, key=len):
        covered = [name for name in shapes if not prefix or f"{name}.".startswith(f"{prefix}.")]
        if not covered:
            raise ArgumentError(
                f"the module has no parameter {prefix!r}, only {brief(list(shapes))}",
                kind="unknown-parameter",
                parameter=prefix,
            )
        chosen |= {name: _expanded(name, given[prefix], shapes[name]) for name in covered}
    return {name: chosen[name] for name in shapes if name in chosen}


def _expanded(name: str, prior: Distribution, shape: torch.Size) -> Distribution:
    if not isinstance(prior, Distribution):
        raise ArgumentTypeError(
            f"the prior of {name!r} is not a torch Distribution: {brief(repr(prior))}",
            kind="not-a-prior",
            parameter=name,
        )
    own, axes = prior.batch_shape + prior.event_shape, len(shape) - len(prior.event_shape)
    fits = len(own) <= len(shape) and shape[axes:] == prior.event_shape
    if not fits or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ArgumentError(
            f"the prior of {name!r} has shape {list(own)}, not {list(shape)}",
            kind="wrong-shape",
            parameter=name,
        )
    return prior if own == shape else prior.expand(shape[:axes])
