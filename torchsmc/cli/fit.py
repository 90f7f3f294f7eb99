"""`torchsmc fit`."""

import warnings
from argparse import Namespace
from contextlib import closing
from typing import Any

import torch

from torchsmc.cli.arguments import check_output, reading_options
from torchsmc.cli.report import save_and_print
from torchsmc.errors import ArgumentError
from torchsmc.regression.dataset import TableToFit
from torchsmc.regression.design import design_of
from torchsmc.regression.fit import TableFit
from torchsmc.regression.samplers import choose_sampler, groupings_for_chains, no_updates
from torchsmc.regression.series.fit import SeriesFit
from torchsmc.regression.series.runs import Wishes, first_run, request_from
from torchsmc.regression.summary import terms_of_logs
from torchsmc.results.predictive import tails_of
from torchsmc.runtime.devices import resolve_device
from torchsmc.runtime.ranks import TIMEOUT, join, join_job
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.files import list_files

_OF_TABLE = (
    "target", "features", "formula", "weights", "exclude", "categorical", "family", "link",
    "positive", "max_levels", "max_columns", "cache",
)  # fmt: skip


def run(arguments: Namespace) -> None:
    device, timeout = resolve_device(arguments.device), arguments.timeout
    if timeout is not None and not arguments.distributed:
        cause = "--timeout is the wait for other ranks, so it needs --distributed"
        raise ArgumentError(cause, kind="needs-option", parameter="timeout")
    timeout = TIMEOUT if timeout is None else timeout
    sharing: dict[str, Any] = {}
    if arguments.distributed:
        sharing, device = {"distributed": True, "timeout": timeout}, join_job(device, timeout)
    ranks = join(arguments.distributed, torch.device("cpu"), timeout)
    if ranks.rank:  # rank 0 has all the same warnings
        warnings.simplefilter("ignore", UserWarning)
    with ranks.together():
        inputs = list(list_files(arguments.files))
    if arguments.updatable and not arguments.out:
        raise _not_updatable("it is about the saved fit, so it needs --out")
    if arguments.updatable and arguments.prior_only:
        raise _not_updatable("a fit of the prior alone cannot be updated")
    shown = arguments.interval, arguments.exponentiate
    tails_of(arguments.interval)
    flags = {"num_particles": "particles", "num_chains": "chains", "num_draws": "draws"}
    sizes = {k: n for k, flag in flags.items() if (n := getattr(arguments, flag)) is not None}
    groupings = groupings_for_chains(arguments.formula, arguments.family, dict(arguments.prior))
    sampler = choose_sampler(arguments.sampler, groupings, sizes | sharing)
    if arguments.updatable and sampler is not ParticleFilter:
        raise _not_updatable(no_updates())
    ranks.on_first(check_output, arguments.checkpoint, inputs)
    ranks.on_first(check_output, arguments.out, [*inputs, *filter(None, [arguments.checkpoint])])
    of_table = {name: getattr(arguments, name) for name in _OF_TABLE} | reading_options(arguments)
    wishes = Wishes(
        arguments.prior_scale,
        dict(arguments.prior),
        arguments.sampler,
        arguments.prior_only,
        device,
    )
    options = {name: getattr(arguments, name) for name in ("seed", "log_dir", "checkpoint")}
    options |= {"progress": not arguments.quiet, **sizes, **sharing}
    result: TableFit
    if arguments.time is not None or arguments.series is not None:
        request = request_from(of_table | {"time": arguments.time, "series": arguments.series})
        result = SeriesFit(first_run(arguments.files, *request, wishes, options))
    else:
        table = TableToFit(arguments.files, progress=not arguments.quiet, **of_table, **sharing)
        with closing(table):
            if arguments.exponentiate:  # before the fit, so that a refusal cannot cost it
                terms_of_logs(design_of(table))
            result = TableFit.fit(table, **vars(wishes), **options)
    ranks.on_first(
        save_and_print, result, arguments.out, arguments.updatable, arguments.json, *shown
    )


def _not_updatable(reason: object) -> ArgumentError:
    cause = f"leave out --updatable: {reason}"
    return ArgumentError(cause, kind="conflict", parameter="updatable")
