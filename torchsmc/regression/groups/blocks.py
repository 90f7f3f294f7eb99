"""From the group terms as written to blocks of effects that share a covariance matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torchsmc.regression.compile import Draft
from torchsmc.regression.formula.syntax import FormulaError, Node


@dataclass(frozen=True)
class EffectBlock:
    grouping: int
    #: The features that each varying term multiplies.
    terms: list[list[int]]
    intercept: bool
    correlated: bool
    #: The effects whose sd has a prior in the user's units.
    direct: list[int] = field(default_factory=list)
    #: The family's parameter whose predictor it adds to. Empty for the first.
    parameter: str = ""
    #: Where each class but the first has a predictor, which of those.
    line: int = 0


def merge_blocks(
    written: Sequence[tuple[EffectBlock, Node]], features: Sequence[Draft]
) -> list[EffectBlock]:
    """A term that comes twice counts once, and a grouping's independent effects go together."""
    blocks: list[EffectBlock] = []
    joint: dict[tuple[int, str], int] = {}
    for block in _distinct(written, features):
        # A factor's dummies depend on the other terms of its block, so it stays where it is.
        has_factor = any(features[i].factor for term in block.terms for i in term)
        widths = [features[i].variable.stored_width for term in block.terms for i in term]
        is_single = block.intercept + len(block.terms) == 1 and max(widths, default=1) == 1
        if has_factor or (block.correlated and not is_single):
            blocks.append(block)
        elif (k := joint.setdefault(_place(block), len(blocks))) == len(blocks):
            blocks.append(replace(block, correlated=False))
        else:
            terms = sorted([*blocks[k].terms, *block.terms], key=len)
            intercept = blocks[k].intercept or block.intercept
            blocks[k] = replace(blocks[k], terms=terms, intercept=intercept)
    return blocks


def _distinct(
    written: Sequence[tuple[EffectBlock, Node]], features: Sequence[Draft]
) -> list[EffectBlock]:
    kept: list[EffectBlock] = []
    for block, node in written:
        effects = _effects(block)
        earlier = next(
            (b for b in kept if _place(b) == _place(block) and _effects(b) & effects), None
        )
        if earlier is None:
            kept.append(block)
            continue
        is_alike = earlier.correlated == block.correlated or not block.terms
        if not (is_alike and _effects(earlier) == effects):
            shared = min(_effects(earlier) & effects, key=len)
            name = ":".join(features[i].variable.name for i in sorted(shared))
            raise FormulaError(
                f"{repr(name) if name else 'the intercept'} already varies with this grouping. "
                "Give each effect once, as in (x | g), or (1 | g) + (0 + x | g)",
                node.at,
            )
    return kept


def _place(block: EffectBlock) -> tuple[int, str]:
    return block.grouping, block.parameter


def _effects(block: EffectBlock) -> set[frozenset[int]]:
    return {*map(frozenset, block.terms), *[frozenset[int]()] * block.intercept}
