"""Running a sampler on a table: a first fit, an update, and the pass that makes one exact."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchsmc.core.arguments import positive_number
from torchsmc.core.model import Model
from torchsmc.data.batch import Batch
from torchsmc.errors import CheckpointError, DataError, warn
from torchsmc.models.multilevel.likelihoods import suits_quadrature
from torchsmc.problems import Problem, option
from torchsmc.regression import doubts
from torchsmc.regression.dataset import (
    TableDataset,
    count_all_rows,
    manifest_of,
    ranks_for,
    sample_of,
    sharing_of,
    under,
)
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.distributions import Priors
from torchsmc.regression.groups.filtering import GroupFilter
from torchsmc.regression.groups.growth import places_among
from torchsmc.regression.priors import build_model, choose_priors
from torchsmc.regression.samplers import (
    Options,
    Sampler,
    Wishes,
    blocks_for_chains,
    choose_sampler,
    draw_prior,
    make_chains,
    make_filter,
    no_updates,
    run_sampler,
    split_options,
    verifying,
)
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc.discounting import discounted_rows
from torchsmc.smc.filter import ParticleFilter
from torchsmc.smc.growing import grown
from torchsmc.tables.cells import show
from torchsmc.tables.files import TableData

APPROXIMATE = "the updated posterior is approximate, since a summary stood in for the earlier rows"
# The problems that an exact pass over all the rows ends.
_OF_UPDATES = ("approximate", "update-error", "rival-mode")


@dataclass(frozen=True)
class TableRun:
    """All that a `TableFit` knows."""

    posterior: Posterior
    design: Design
    priors: Priors
    #: What the reader dropped or guessed, and any warnings about the fit.
    problems: list[Problem]
    num_dropped: int
    #: After any discounts.
    total_weight: float
    #: Of each table that was absorbed, to notice one that comes twice.
    checksums: list[int | None]
    #: The filter's checkpoint, which an update needs.
    state: dict[str, Any] | None = None

    @property
    def is_renumbered(self) -> bool:
        """An update numbers a grouping's combinations afresh, which changes the stored rows."""
        return len(self.checksums) > 1 and any(own[1:] for own, _ in self.design.groupings.parts)

    def may_have(self, checksum: int) -> bool:
        """Whether this can be the checksum of all its rows. Old files have none to tell by."""
        known = [each for each in self.checksums if each is not None]
        can_tell = 0 < len(known) == len(self.checksums) and not self.is_renumbered
        return not can_tell or (sum(known) - checksum) % 2**63 == 0

    def require_filter(self) -> None:
        """Refuse a fit that no filter made."""
        if self.posterior.num_chains:
            raise CheckpointError(no_updates())
        if not self.posterior.num_rows:
            cause = "a fit of the prior alone cannot be updated: fit the rows afresh"
            raise CheckpointError(cause, kind="not-updatable")

    def require_state(self) -> None:
        """Refuse a fit that cannot be updated."""
        self.require_filter()
        if self.state is None:
            raise CheckpointError(
                "this fit was saved without what an update needs, which includes some of its rows",
                kind="not-updatable",
                remedy=f"Fit it again, and save it with {option('updatable', True)}",
            )


def first_run(table: TableDataset, wishes: Wishes, options: Options) -> TableRun:
    design, priors = choose_priors(design_of(table), wishes.prior_scale, wishes.priors or {})
    if wishes.sampler == "filter" and design.blocks and not suits_quadrature(design.likelihood):
        design = replace(design, keeps_effects=True)
    manifest, options = manifest_of(table), {**options, **sharing_of(table)}
    _require_same_design(design, ranks_for(options))
    problems = list(manifest.notes)
    kind = choose_sampler(wishes.sampler, blocks_for_chains(design), options)
    if wishes.prior_only:
        posterior, state = draw_prior(build_model(design, priors).to(wishes.device), options), None
    else:
        rows, stored = under(table, design), sample_of(table, doubts.INSPECTED_ROWS)
        doubts.refuse_ties(design, priors, stored[:, 0], None)
        posterior, state, ignored = _sampled(kind, rows, priors, wishes.device, options, problems)
        problems += warned([*ignored, *doubts.after_fit(rows, priors, posterior, stored)])
    totals = manifest.num_dropped, manifest.total_weight, [manifest.checksum]
    return TableRun(posterior, design, priors, problems, *totals, state)


def _sampled(
    kind: type[Sampler],
    rows: TableDataset,
    priors: Priors,
    device: torch.device | str,
    options: Options,
    notes: list[Problem],
) -> tuple[Posterior, dict[str, Any] | None, list[Problem]]:
    """With any filter's checkpoint, and notes on the options that resuming has overridden."""
    design = design_of(rows)
    if kind is ParticleFilter and blocks_for_chains(design):
        return GroupFilter(rows, priors, device, options, notes).fit()
    make = make_filter if kind is ParticleFilter else make_chains
    sampler = make(build_model(design, priors).to(device), design, options, notes)
    with doubts.naming_collapse(design):
        posterior, ignored = run_sampler(sampler, rows, options)
    return posterior, sampler.state_dict() if isinstance(sampler, ParticleFilter) else None, ignored


def warned(problems: Iterable[Problem]) -> list[Problem]:
    """For a fit's notes, each of which is also a warning."""
    for problem in (found := list(problems)):
        warn(problem)
    return found


def updated(run: TableRun, data: TableData, discount: float, given: Options) -> TableRun:
    discount = positive_number("discount", discount, most=1)
    run.require_state()
    assert run.state is not None
    reading, options = split_options(given)
    choose_sampler("filter", blocks_for_chains(run.design), options)
    # The latest estimate of an update's error replaces the earlier ones.
    problems = [each for each in run.problems if each.kind not in ("update-error", "approximate")]
    growing, model = replace(run.design, is_growing=bool(run.design.blocks)), run.posterior.model
    with closing(TableDataset(data, like=growing, **reading)) as table:
        design, manifest = design_of(table), manifest_of(table)
        if blocks_for_chains(design):
            sampler = GroupFilter(table, run.priors, model.device, options, problems)
            posterior, state, _ = sampler.update(run.posterior, run.state, run.design, discount)
        else:
            model, state = _with_new_levels(run, run.state, design, ranks_for(options))
            plain = make_filter(model, design, options, problems)
            plain.load_state_dict(state)
            posterior, state = plain.update(under(table, design), discount), plain.state_dict()
    found = warned(update_problems(run, manifest.checksum, options))
    problems += [*manifest.notes, *found, *[approximate(posterior)] * (not posterior.exact)]
    return TableRun(
        posterior,
        design,
        run.priors,
        list(dict.fromkeys(problems)),
        run.num_dropped + manifest.num_dropped,
        discount * run.total_weight + manifest.total_weight,
        [*run.checksums, manifest.checksum],
        state,
    )


def _with_new_levels(
    run: TableRun, state: dict[str, Any], design: Design, ranks: Ranks
) -> tuple[Model, dict[str, Any]]:
    """The model and the filter's checkpoint, with any levels that `design` has gained."""
    before, after, model = run.design.groupings, design.groupings, run.posterior.model
    if all(old.num_levels == new.num_levels for old, new in zip(before, after, strict=True)):
        return model, state
    numbers = {v.key: places_among(before, after, v.block.grouping) for v in design.varying}
    places = {key: torch.from_numpy(own).to(model.device) for key, own in numbers.items()}

    def renumbered(rows: Batch) -> Batch:
        pairs = zip(places.values(), rows["groups"].T, strict=True)
        groups = torch.stack([own[codes.long()] for own, codes in pairs], 1)
        return {**rows, "groups": groups.to(rows["groups"])}

    larger = build_model(design, run.priors).to(model.device)
    return larger, grown(state, model, larger, places, renumbered, ranks)


def verified(run: TableRun, data: TableData, given: Options) -> TableRun:
    if not run.posterior.num_rows:
        raise CheckpointError("a fit of the prior alone has no rows to verify", kind="no-rows")
    if "effective_rows" in run.posterior.info:
        raise discounted_rows("verifying")
    reading, options = split_options(given)
    design, model = run.design, run.posterior.model
    choose_sampler(
        None if run.posterior.num_chains else "filter", blocks_for_chains(design), options
    )
    problems = [
        problem
        for problem in run.problems
        if problem.kind not in _OF_UPDATES and not str(problem).startswith(APPROXIMATE)  # format 3
    ]
    # The fit never learnt a level that only its unused rows had. Other rows are refused below.
    reading["skip_bad_rows"] = True
    with closing(TableDataset(data, like=design, **reading)) as table:
        _require_same_rows(run, table)
        if run.posterior.num_chains:
            return run
        rows, afresh = under(table, design), {"num_particles": len(run.posterior.log_weights)}
        if blocks_for_chains(design):  # whose earlier groups' effects only their rows can give
            sampler = GroupFilter(rows, run.priors, model.device, afresh | options, problems)
            posterior, state, _ = sampler.fit()
        else:
            plain = make_filter(model, design, afresh | options, problems)
            # The filter knows its rows by their checksum.
            if (earlier := None if run.is_renumbered else run.state) is not None:
                plain.load_state_dict(earlier)
            posterior = plain.fit(rows) if earlier is None else plain.verify(rows)
            state = plain.state_dict()
        checksums = [manifest_of(table).checksum] if design.blocks else run.checksums
    problems = list(dict.fromkeys(problems))
    return replace(run, posterior=posterior, problems=problems, checksums=checksums, state=state)


def approximate(posterior: Posterior) -> Problem:
    can_verify = "effective_rows" not in posterior.info
    return Problem("approximate", APPROXIMATE, verifying() if can_verify else "")


def _digest(design: Design) -> bytes:
    return hashlib.sha256(json.dumps(design.state()).encode()).digest()


def _require_same_design(design: Design, ranks: Ranks) -> None:
    """Tables that each rank has read by itself have their own centres, scales and levels."""
    if ranks.size > 1 and len(set(ranks.gather(_digest(design)))) > 1:
        raise DataError(
            "the ranks have encoded their tables differently",
            kind="ranks-differ",
            parameter="distributed",
            remedy="Give each the same formula, and open the table with distributed=True",
        )


def _require_same_rows(run: TableRun, table: TableDataset) -> None:
    if (num_rows := count_all_rows(table)) != run.posterior.num_rows:
        cause = f"these are {num_rows:,} rows, and the fit has {run.posterior.num_rows:,}"
    elif not run.may_have(manifest_of(table).checksum or 0):
        cause = "these rows differ from those that the fit has absorbed"
    else:
        return
    remedy = "Give the first rows and those of every update, in any order"
    raise DataError(cause, kind="other-rows", remedy=remedy)


def update_problems(run: TableRun, checksum: int | None, options: Options) -> Iterator[Problem]:
    if checksum in run.checksums:
        cause = "the fit had already absorbed these very rows, so they now count twice"
        yield Problem("repeated-rows", cause)
    if unvarying := run.design.unvarying:
        cause = f"the update ignores {show(unvarying)}, which never varied in the first rows"
        yield Problem(
            "unvarying", cause, "If it varies now, fit all the rows together", unvarying[0]
        )
    if options.get("num_particles") not in (None, kept := len(run.posterior.log_weights)):
        ignored = option("num_particles", options["num_particles"])
        cause = f"an update keeps the fit's {kept:,} particles, so {ignored} was ignored"
        yield Problem("ignored-option", cause, parameter="num_particles")
