"""From the dict that a user's function gives, to full `Matrices` with the particles on axis 0."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from torchsmc.core.model import Theta, count_particles
from torchsmc.errors import ArgumentError, brief
from torchsmc.models.series.kalman import Matrices, stationary_covariance
from torchsmc.problems import did_you_mean

Function = Callable[[Theta], Mapping[str, object]]
# In the order of `Matrices`.
_AXES = ("mm", "mm", "pm", "pp", "m", "mm", "m", "p", "pk", "km", "cm")
_NEEDED = Matrices._fields[:4]
_COVARIANCES = "transition_covariance", "observation_covariance", "initial_covariance"
# Relative, and loose enough for matrices that were made in float32.
_ROUNDING = 1e-5
_refusal = partial(ArgumentError, parameter="matrices")


class MatrixReader:
    """Two calls, on different numbers of particles, show which entries have an axis for them."""

    def __init__(self, function: Function, landmarks: Callable[[int], Theta]) -> None:
        if not callable(function):
            cause = f"matrices must be a function of the parameters, got {brief(repr(function))}"
            raise _refusal(cause, kind="wrong-type")
        few, more = (_tensors(function, landmarks(count)) for count in (2, 5))
        self._varying = {name for name in few if few[name].shape != more[name].shape}
        shapes = {name: few[name].shape[name in self._varying :] for name in few}
        size = (shapes["transition"] or [1])[-1]
        outcomes = (shapes["observation_covariance"] or [1])[-1]
        counts = {name: shape.numel() for name, shape in shapes.items()}
        features = counts.get("beta", 0) // outcomes or counts.get("loading", 0) // size
        self.sizes = {"m": size, "p": outcomes, "k": features}
        self.sizes["c"] = counts.get("reported", size * size) // size
        self._shapes = {
            name: [self.sizes[axis] for axis in axes]
            for name, axes in zip(Matrices._fields, _AXES, strict=True)
        }
        for name, shape in shapes.items():
            wanted = self._shapes[name]
            is_first = name not in self._varying or more[name].shape == (5, *shape)
            if not is_first or [n for n in shape if n != 1] != [n for n in wanted if n != 1]:
                raise _refusal(
                    f"{name!r} must have shape {wanted}, with or without the particles first, and "
                    f"for 5 particles has {list(more[name].shape)}",
                    kind="wrong-shape",
                )
        self.typical = self.read(function, landmarks(5))
        _check_covariances(self.typical)

    def read(self, function: Function, theta: Theta) -> Matrices:
        given, count = _tensors(function, theta), count_particles(theta)
        own = {
            name: value.reshape(count if name in self._varying else 1, *self._shapes[name])
            for name, value in given.items()
        }
        transition = own["transition"]
        identity = transition.new_ones(1, self.sizes["m"]).diag_embed()
        own.setdefault("reported", identity)
        if "initial_covariance" not in own:
            own["initial_covariance"] = stationary_covariance(
                transition, own["transition_covariance"]
            )
            if "initial_mean" not in own and "drift" in own:
                drift = own["drift"][..., None]
                own["initial_mean"] = torch.linalg.solve_ex(identity - transition, drift).result[
                    ..., 0
                ]
        zero = transition.new_zeros(())
        return Matrices(
            *(own.get(name, zero).expand(count, *shape) for name, shape in self._shapes.items())
        )


def _tensors(function: Function, theta: Theta) -> dict[str, Tensor]:
    given, device = function(theta), next(iter(theta.values())).device
    if not isinstance(given, Mapping):
        raise _refusal(
            f"matrices must return a dict, got {type(given).__name__}", kind="wrong-type"
        )
    for name in given:
        if name not in Matrices._fields:
            cause = f"matrices gave {brief(repr(name))}, and may give {list(Matrices._fields)}"
            raise _refusal(
                cause, kind="unknown-matrix", remedy=did_you_mean(name, Matrices._fields)
            )
    if missing := [name for name in _NEEDED if name not in given]:
        raise _refusal(f"matrices must also give {missing}", kind="missing-matrix")
    return {name: _tensor(name, value, device) for name, value in given.items()}


def _tensor(name: str, value: object, device: torch.device) -> Tensor:
    """Lists may hold both numbers and parameters, as in `[[phi, 1], [0, 0]]`."""
    if not _holds_tensors(value):
        return torch.as_tensor(value, dtype=torch.float64, device=device)
    entries: list[object] = [value]
    shape = []
    while all(isinstance(entry, list | tuple) for entry in entries):
        lengths = {len(entry) for entry in entries if isinstance(entry, list | tuple)}
        entries = [each for entry in entries if isinstance(entry, list | tuple) for each in entry]
        shape.append(max(lengths))
        if len(lengths) > 1:
            raise _refusal(f"the rows of {name!r} differ in length", kind="wrong-shape")
    parts = (torch.as_tensor(entry, dtype=torch.float64, device=device) for entry in entries)
    return torch.stack(torch.broadcast_tensors(*parts), -1).unflatten(-1, shape)


def _holds_tensors(value: object) -> bool:
    return isinstance(value, list | tuple) and any(
        isinstance(each, Tensor) or _holds_tensors(each) for each in value
    )


def _check_covariances(typical: Matrices) -> None:
    if typical.initial_covariance.isnan().all():
        raise _refusal(
            "the state has no stationary distribution to start from",
            kind="not-stationary",
            remedy='Give "initial_mean" and "initial_covariance"',
        )
    for name in _COVARIANCES:
        values: Tensor = getattr(typical, name)
        values = values[values.isfinite().flatten(1).all(1)]
        slack = _ROUNDING * values.abs().amax((1, 2))
        is_skew = (values - values.mT).abs().amax((1, 2)) > slack
        is_bad = is_skew | (torch.linalg.eigvalsh(values)[:, 0] < -slack)
        if len(values) and is_bad.all():
            raise _refusal(
                f"{name!r} is not symmetric and positive semidefinite",
                kind="not-a-covariance",
                remedy="Give variances, and not sds or a Cholesky factor",
            )
