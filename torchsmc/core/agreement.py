"""A trial of whether a user's overrides still give the densities of the built-in model.

Inherited Gibbs conditionals are right if they do, up to a constant. What the trial finds is
noted as "likelihood" or "prior".
"""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import Finding, abilities_of, note_finding
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.overrides import without_overrides
from torchsmc.data.batch import Batch, take, to_device
from torchsmc.runtime import rng

# Many draws on a few rows notice a change in a small region, and a few draws on all rows notice a
# change to a single row. Judgements.
_MANY, _FEW = 256, 8
# Relative. It allows for the same formula in another order, in float32.
_ROUNDING = 2e-5


def try_agreement(model: Model, batch: Batch | None = None) -> None:
    """Try the prior, and the likelihood on any checked rows."""
    abilities = abilities_of(model)
    trials: dict[Finding, Callable[[Model, Theta], bool]] = {}
    if abilities.has_users_log_prior:
        trials["prior"] = lambda twin, theta: _agree(model.log_prior(theta), twin.log_prior(theta))
    if batch is not None and abilities.has_users_likelihood:
        trials["likelihood"] = lambda twin, theta: (
            _rows_agree(model, twin, theta, take(batch, slice(_FEW)))
            and _rows_agree(model, twin, take(theta, slice(_FEW)), batch)
        )
    for finding in sorted(trials):
        if finding not in abilities.departures and not _passes(model, trials[finding]):
            note_finding(model, finding)


def _passes(model: Model, trial: Callable[[Model, Theta], bool]) -> bool:
    twin = without_overrides(model)
    if abilities_of(twin).departures & {"log_prob", "log_prior"}:
        return False  # the class is patched, so its own code is lost
    # Whatever goes wrong, as with parameters or rows that only one of them knows, they differ.
    with suppress(Exception), rng.borrowed_global_rng(rng.make_generator(0, model.device)):
        return trial(twin, to_device(twin.sample_prior(_MANY), model.device))
    return False


def _rows_agree(model: Model, twin: Model, theta: Theta, batch: Batch) -> bool:
    def values(of: Model, rows: Batch) -> Tensor:
        try:
            return evaluation.checked_log_prob(of, theta, evaluation.prepared(of, rows))
        except NotImplementedError:  # a model with conditionals alone
            return torch.tensor([torch.nan], device=model.device)

    tiles = abilities_of(twin).tiles(count_particles(theta), to_device(batch, model.device))
    return all(_agree(values(model, tile), values(twin, tile)) for tile in tiles)


def _agree(own: Tensor, built_in: Tensor) -> bool:
    """Whether the two differ by no more than a constant along axis 0."""
    is_finite = built_in.isfinite()
    if not torch.equal(own.isfinite(), is_finite):
        return False
    gaps, sizes = own.double() - built_in, 1 + own.abs() + built_in.abs()
    sharpest = sizes.nan_to_num(torch.inf).argmin(0, keepdim=True)
    are_close = (gaps - gaps.gather(0, sharpest)).abs() <= _ROUNDING * sizes
    return bool((are_close | ~is_finite).all())
