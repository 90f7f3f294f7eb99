"""`torchsmc fit`."""

import warnings
from argparse import Namespace
from typing import Any

from torchsmc.cli.arguments import reading_options
from torchsmc.cli.output import check_output
from torchsmc.cli.report import save_and_print
from torchsmc.errors import ArgumentError
from torchsmc.regression.dataset import ranks_for
from torchsmc.regression.regress import regress
from torchsmc.regression.samplers import choose_sampler, groupings_for_chains, no_updates
from torchsmc.results.predictive import tails_of
from torchsmc.runtime.devices import resolve_device
from torchsmc.runtime.ranks import TIMEOUT, join_job
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.files import list_files

# The flags that `regress` takes by their own names.
_AS_THEY_ARE = (
    "target", "features", "weights", "exclude", "categorical", "family", "link", "positive", "time",
    "series", "prior_scale", "prior_only", "max_levels", "max_columns", "cache", "sampler", "seed",
    "log_dir", "checkpoint",
)  # fmt: skip
_SIZES = {"num_particles": "particles", "num_chains": "chains", "num_draws": "draws"}


def run(arguments: Namespace) -> None:
    device, timeout = resolve_device(arguments.device), arguments.timeout
    if timeout is not None and not arguments.distributed:
        cause = "--timeout is the wait for other ranks, so it needs --distributed"
        raise ArgumentError(cause, kind="needs-option", parameter="timeout")
    timeout = TIMEOUT if timeout is None else timeout
    sharing: dict[str, Any] = {}
    if arguments.distributed:
        sharing, device = {"distributed": True, "timeout": timeout}, join_job(device, timeout)
    ranks = ranks_for(sharing)
    if ranks.rank:  # rank 0 has all the same warnings
        warnings.simplefilter("ignore", UserWarning)
    with ranks.together():
        inputs = list(list_files(arguments.files))
    if arguments.updatable and not arguments.out:
        raise _not_updatable("it is about the saved fit, so it needs --out")
    if arguments.updatable and arguments.prior_only:
        raise _not_updatable("a fit of the prior alone cannot be updated")
    tails_of(arguments.interval)
    sizes = {k: n for k, flag in _SIZES.items() if (n := getattr(arguments, flag)) is not None}
    priors = dict(arguments.prior)
    groupings = groupings_for_chains(arguments.formula, arguments.family, priors)
    sampler = choose_sampler(arguments.sampler, groupings, sizes | sharing)
    if arguments.updatable and sampler is not ParticleFilter:
        raise _not_updatable(no_updates())
    ranks.on_first(check_output, arguments.checkpoint, inputs)
    ranks.on_first(check_output, arguments.out, [*inputs, *filter(None, [arguments.checkpoint])])

    options = {name: getattr(arguments, name) for name in _AS_THEY_ARE}
    options |= {"priors": priors, "device": device, "progress": not arguments.quiet}
    options |= reading_options(arguments) | sizes | sharing
    result = regress(arguments.formula, arguments.files, **options)
    shown = arguments.json, arguments.interval, arguments.exponentiate
    ranks.on_first(save_and_print, result, arguments.out, arguments.updatable, *shown)


def _not_updatable(reason: object) -> ArgumentError:
    cause = f"leave out --updatable: {reason}"
    return ArgumentError(cause, kind="conflict", parameter="updatable")
