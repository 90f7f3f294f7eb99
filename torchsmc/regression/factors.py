"""A categorical variable once its rows are read: the order of its levels, and what is doubtful."""

import math
from dataclasses import replace

import numpy as np

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.regression.compile import Categorical
from torchsmc.regression.plan import Notes
from torchsmc.regression.schema import holds_numbers
from torchsmc.regression.suspects import suspect_levels
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import Spelling, readings, show, tidy, tidy_level
from torchsmc.tables.options import Reading


def order_levels(factor: Categorical, counts: np.ndarray, notes: Notes) -> list[int]:
    """The codes of the levels, the reference first."""
    levels = factor.levels
    # A level that only dropped rows had would get a coefficient that no row informs.
    codes = np.array(levels.order(factor.order), np.intp)
    order = codes[np.pad(counts, (0, len(codes) - len(counts)))[codes] > 0].tolist()
    if factor.is_complete:
        listed = set(map(levels.find, factor.order))
        if others := [levels.labels[code] for code in order if code not in listed]:
            cause = f"{levels.name!r} holds {show(others)}, which its levels do not list"
            raise DataError(cause, kind="unknown-level", parameter=levels.name)
    if factor.reference is None:
        return order
    first = levels.find(str(factor.reference))
    if isinstance(place := factor.reference, int) and place <= len(order):
        if first in order and first != order[place - 1]:
            cause = f"as in R, ref={place} is the level of {levels.name!r} in that place"
            cause += f", which is {levels.labels[order[place - 1]]!r}"
            notes.append(
                Problem(
                    "level-by-place",
                    cause,
                    f'For the level of that name, write "{place}"',
                    levels.name,
                )
            )
        first = order[place - 1]
    if first not in order:
        raise DataError(
            f"the reference level {show([str(factor.reference)])} is not in the usable rows of "
            f"{levels.name!r}, which holds {show(levels.labels[code] for code in order)}",
            kind="unknown-level",
            parameter=levels.name,
        )
    return sorted(order, key=lambda code: code != first)


def with_unused_classes(
    variable: Variable, factor: Categorical, recoding: np.ndarray, notes: Notes
) -> tuple[Variable, np.ndarray]:
    """A declared class keeps its place, or the numbers of the later ones would shift."""
    counts = dict(zip(variable.levels or (), variable.counts, strict=True))
    declared, as_label = [], tidy if variable.is_text else tidy_level
    for text in factor.order:
        code = factor.levels.find(text)
        declared.append(factor.levels.labels[int(code)] if math.isfinite(code) else as_label(text))
    labels = list(dict.fromkeys([*declared, *counts]))
    if unused := [label for label in labels if label not in counts]:
        cause = f"no usable row of {variable.name!r} is {show(unused)}, so the prior sets its share"
        notes.append(Problem("unused-class", cause, parameter=variable.name))
    places = np.array([labels.index(label) for label in counts], float)
    whole = replace(variable, levels=labels, counts=[counts.get(label, 0.0) for label in labels])
    return whole, places[recoding.astype(np.intp)]


def level_notes(variable: Variable, factor: Categorical | None, reading: Reading) -> list[Problem]:
    if not (factor and variable.levels):
        return []
    counts = {k: n for k, n in zip(variable.levels, variable.counts, strict=True) if n}
    spelling = Spelling(reading, variable.name)
    if not factor.is_declared and holds_numbers(counts, spelling):
        words = [label for label in variable.levels if not readings(label)]
        raise DataError(
            f"column {variable.name!r} holds both numbers and {show(words)}",
            kind="mixed-column",
            parameter=variable.name,
            remedy=f"Use {option('missing')} for words that mean missing, or "
            f"{option('categorical')} if it holds levels",
        )
    return suspect_levels(variable.name, counts, spelling)
