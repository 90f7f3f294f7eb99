"""Keeping a user's model to one labelling of its components, while its rows allow that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress, islice

from torch import Tensor
from torch.nn.functional import pad

from torchsmc.core import symmetry
from torchsmc.core.abilities import abilities_of
from torchsmc.core.labels import Exchangeable, Labelling, Relabellings, ordering_of
from torchsmc.core.model import Theta
from torchsmc.data.batch import Batch, take
from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.rejuvenators.metropolis import may_intervene
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.smc import modes
from torchsmc.smc.climbing import Landscape
from torchsmc.smc.engine import Engine, Stages, labels_told_apart
from torchsmc.smc.state import Surrogate
from torchsmc.smc.step import HEAD_ROWS, FoldStep, fits
from torchsmc.smc.tempering import Path, temper

# Rows of each batch that screen the candidates. Those that pass then meet all the rows.
_SCREENING_ROWS = 32
# Draws at which the prior is tried. More notice a smaller region where it is not symmetric.
_NUM_PRIOR_DRAWS = 256
# Of those, the ones at which the screening rows are tried too. Not sensitive.
_NUM_ROW_DRAWS = 16
# Draws about a peak that give its reference. Not sensitive.
_NUM_PEAK_DRAWS = 64
# More pass the screen only if the likelihood ignores some parameters, which doubles them.
_MAX_SURVIVORS = 16


def recognise(step: FoldStep, survey: modes.Survey) -> None:
    """Keep to one labelling if relabelling leads from the highest peak to other modes like it.

    A posterior with one mode keeps its own marginals, however symmetric it is. A few rows may
    show only one, so the question is asked again each time that they double.
    """
    engine, model = step.engine, step.engine.space.model
    has_doubled = step.num_after.bit_length() > step.num_before.bit_length()
    is_open = engine.state.reference is None and step.num_before < HEAD_ROWS and has_doubled
    is_users = abilities_of(model).has_users_likelihood and not isinstance(model, Exchangeable)
    if not (is_open and is_users and may_intervene(engine.rejuvenator)):
        return
    rows = [each for each in (engine.kept, step.block) if each.num_rows]
    find_labelling(engine, rows, lambda: survey.climbs)


def find_labelling(
    engine: Engine, rows: Sequence[Rows], climbs: Callable[[], tuple[Landscape, Tensor]]
) -> None:
    """`climbs` gives the posterior in any labelling, and where some climbs on it end."""
    if not (found := list(islice(_symmetries(engine, rows), _MAX_SURVIVORS))):
        return
    landscape, ends = climbs()
    if not len(top := landscape.peaks(ends, 1) if len(ends) else ends):
        return
    for components, count in found:
        theta = symmetry.with_images(components, count, engine.space.constrain(top))
        is_parted = landscape.are_parted(engine.space.unconstrain(theta)[1:], top[0]).any()
        if is_parted and not _tell_apart(engine, theta, rows):
            adopt(engine, components, landscape.shape_at(top[0]))
            text = (
                f"fitted one of the {count}! labellings of {', '.join(components.axes)}, and "
                "counted all in the evidence"
            )
            engine.state.record.explain("labels", text)
            return


def adopt(engine: Engine, components: Exchangeable, peak: Ellipsoid) -> None:
    """From here on, keep to the labelling of this peak."""
    state, space = engine.state, engine.space
    draws = peak.sample(_NUM_PEAK_DRAWS, engine.generator)[0]
    state.reference = Labelling(components, components.signature(space.constrain(draws)).nanmean(0))
    state.cloud = replace(state.cloud, positions=modes.relabelled(engine, state.cloud.positions))


def are_told_apart(engine: Engine, block: Rows) -> bool:
    """Whether new rows break a symmetry that earlier ones had, as rows with known labels do."""
    labelling = engine.state.reference
    if labelling is None or not isinstance(labelling.components, Relabellings):
        return False
    if ordering_of(engine.space.model):  # which vouches for its symmetry
        return False
    theta = engine.space.constrain(engine.state.cloud.spread_out(1))
    images = symmetry.with_images(labelling.components, len(labelling.reference), theta)
    return _tell_apart(engine, images, [block])


def release(engine: Engine, block: Rows, stream: Stream) -> Stages:
    """Spread the cloud over all labellings again. No quadratic stands for the rows in them all."""
    state, space, labelling = engine.state, engine.space, engine.state.reference
    assert labelling is not None
    if state.surrogate.quadratic is not None:
        rows, held = engine.absorbed_rows(stream), state.surrogate.early_rows
        if state.forgotten or (held is None and not stream.replayable):
            raise labels_told_apart()
        if held is None and fits(engine, block.held, block.num_rows / state.num_rows):
            held = Rows.holding(engine.context, rows.sweep(0), 0).held
        rows = rows if held is None else replace(rows, batches=held)
        yield from temper(engine, Path([engine.prior], engine.surrogate, [rows]))
        state.surrogate = Surrogate(held, 0 if held is None else state.num_rows)
    theta = labelling.scatter(space.constrain(state.cloud.positions), engine.generator)
    state.cloud = replace(state.cloud, positions=space.unconstrain(theta), log_density=None)
    state.reference = engine.cover = None
    text = f"met a row after the first {state.num_rows:,} that tells the components apart"
    state.record.explain("labels", text, is_slow=True)


def _symmetries(engine: Engine, rows: Sequence[Rows]) -> Iterator[tuple[Relabellings, int]]:
    """Those that prior draws and a few rows allow: most components first, then fewest axes."""
    space = engine.space
    few = [take(batch, slice(_SCREENING_ROWS)) for each in rows for batch in each.held]
    for count in symmetry.lengths_of_axes(space):
        found, images = symmetry.candidates(space, count)
        # The prior goes first, so that the likelihood meets no value outside a support.
        passed = ~symmetry.prior_differs(space, images, 1 + len(found))
        if not (found := list(compress(found, passed.tolist()))):
            continue
        images = take(images, pad(passed, (1, 0), value=True).nonzero()[:, 0])
        passed = ~_rows_differ(engine, images, 1 + len(found), few)
        found = sorted(compress(found, passed.tolist()), key=lambda each: len(each.axes))
        for components in found[:_MAX_SURVIVORS]:
            draws = space.constrain(engine.draw_prior(_NUM_PRIOR_DRAWS))
            if symmetry.prior_differs(
                space, symmetry.with_images(components, count, draws), 3
            ).any():
                continue
            some = symmetry.with_images(components, count, take(draws, slice(_NUM_ROW_DRAWS)))
            if not _rows_differ(engine, some, 3, few).any():
                yield components, count


def _tell_apart(engine: Engine, images: Theta, rows: Sequence[Rows]) -> bool:
    """Whether the prior, or any one row, tells a point from its two images."""
    if symmetry.prior_differs(engine.space, images, 3).any():
        return True
    batches = [batch for each in rows for batch in each.sweep(3)]
    return bool(_rows_differ(engine, images, 3, batches).any())


def _rows_differ(engine: Engine, theta: Theta, num_groups: int, batches: Sequence[Batch]) -> Tensor:
    own = symmetry.rows_differ(engine.space.model, theta, num_groups, batches)
    return engine.context.ranks.sum(own.double()) > 0
