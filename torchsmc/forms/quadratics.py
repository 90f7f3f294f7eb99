"""Each row's log density as a quadratic in its predictors, and how rough that is along a line.

Where the rows have one linear predictor, the derivatives can be averaged over its posterior, which
gives the quadratic that is best over the posterior and not at its centre alone. Its gradient gains
Σ f‴ x var(η) / 2, which is the shift from the mode to the mean.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.forms.form import Product, Shared
from torchsmc.forms.program import Program
from torchsmc.forms.slopes import slopes
from torchsmc.forms.stages import Stages
from torchsmc.forms.terms import Term, Varies, needed_for, rewritten
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.row_map import map_rows
from torchsmc.runtime.memory import tile_cells

# A row is screened this many sds of its predictor out, which is as far as particles go.
_REACH = 4.0
# So scaled, roughness is the root mean square of the cubic term, |f‴| sd³ / √6.
_CUBIC_SCALE = 2 / 6**0.5 / (_REACH**2 - 1)
# Longer code would take seconds to compile, and runs in torch unless it has so many rows.
_MOST_STEPS, _MANY_ROWS = 4000, 2**15
# Rows times results in one call of the torch twin.
_TWIN_CELLS = 2**24

#: By the variables that they are derivatives in.
_Terms = dict[tuple[int, ...], Term]


class Line(NamedTuple):
    """A product, plus `sign` times any intercept. The density sees them only through that sum."""

    #: Its place among the varying predictors.
    place: int
    product: Product
    intercept: Shared | None
    sign: float


class RowQuadratics:
    """Variables are numbered as `stages.varying` and then as `stages.starts`."""

    def __init__(self, stages: Stages, line: int | None) -> None:
        """They are averaged over any variable `line`."""
        stages, is_averaged = stages.copy(), line is not None
        variables = [*stages.etas, *stages.shared]
        sd, weight = stages.spare(2, Varies.BY_ROW)
        inputs = [*stages.shared, *stages.etas, *stages.derived, *[sd] * is_averaged, weight]
        first = slopes(stages.whole, variables)
        terms: _Terms = {(): stages.whole}
        terms |= {(j,): slope for j, slope in enumerate(first)}
        for j, slope in enumerate(first):
            terms |= {(j, k): each for k, each in enumerate(slopes(slope, variables[j:]), j)}
        if line is not None:
            terms = _averaged(terms, line, stages.etas[line], sd)
            departure = _departure(
                first[line], terms[line,], terms[line, line], stages.etas[line], sd
            )
            self._departure = Program.of(inputs, [departure])
        terms = {key: term for key, term in terms.items() if not term.is_number(0)}
        # What only shared coefficients have a part in is summed at once.
        is_kept = {key: bool(key) and key[0] < len(stages.etas) for key in terms}
        kept, summed = (
            list(dict.fromkeys(term for key, term in terms.items() if is_kept[key] == wanted))
            for wanted in (True, False)
        )
        #: For each derivative that is not zero, by its variables: which result it is.
        self.kept = {key: kept.index(t) for key, t in terms.items() if is_kept[key]}
        self.summed = {key: summed.index(t) for key, t in terms.items() if not is_kept[key]}
        results = [term * weight for term in (*kept, *summed)]
        self._program, self.num_kept = Program.of(inputs, results), len(kept)

    def __call__(self, shared: Tensor, columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The kept results, `[any, rows]`, and the summed ones.

        The columns are the varying predictors, the derived terms, any sd, and the weights.
        """
        return _run(self._program, shared, columns, self.num_kept)

    def departures(self, shared: Tensor, columns: Sequence[Tensor]) -> Tensor:
        """Roughness along the line, from its slopes far out on either side. It takes no weights."""
        return _run(self._departure, shared, [*columns, columns[-1]], 1)[0][0]


def _averaged(terms: _Terms, line: int, eta: Term, sd: Term) -> _Terms:
    step, taylor = sd.clamp_max(1), [*terms.values()]  # beyond, two points are no normal
    sides = zip(terms, _moved(taylor, eta, step), _moved(taylor, eta, -step), strict=True)
    means = {key: (above + below) * 0.5 for key, above, below in sides}
    return means | {(): means[()] - means[line, line] * step.square() * 0.5}


def _departure(exact: Term, slope: Term, bend: Term, eta: Term, sd: Term) -> Term:
    steps = sd * _REACH, sd * -_REACH
    above, below = (_moved([exact], eta, step)[0] - slope - bend * step for step in steps)
    return above.abs().maximum(below.abs()) * sd * _CUBIC_SCALE


def _moved(terms: Sequence[Term], eta: Term, step: Term) -> list[Term]:
    return rewritten(terms, lambda term, *_: eta + step if term is eta else None)


quadratics_of = lru_cache(maxsize=256)(RowQuadratics)


@lru_cache(maxsize=256)
def line_of(stages: Stages) -> Line | None:
    """None unless exactly one of the predictors is a product."""
    products = [(k, each) for k, each in enumerate(stages.varying) if isinstance(each, Product)]
    if len(products) != 1:
        return None
    ((place, product),) = products
    users: dict[Term, list[Term]] = defaultdict(list)
    for term in needed_for([stages.density]):
        for argument in term.arguments:
            users[argument].append(term)
    end, sign = stages.etas[place], 1.0
    while len(users[end]) == 1 and (user := users[end][0]).operation in ("add", "sub"):
        other = user.arguments[user.arguments[0] is end]
        relative = -sign if user.operation == "sub" else sign
        if other in stages.shared and len(users[other]) == 1:
            return Line(place, product, Shared(stages.starts[stages.shared.index(other)]), relative)
        end, sign = user, sign if user.arguments[0] is end else relative
    return Line(place, product, None, 0.0)


def _run(
    program: Program, shared: Tensor, columns: Sequence[Tensor], num_kept: int
) -> tuple[Tensor, Tensor]:
    num_rows, num_summed = len(columns[0]), len(program.results) - num_kept
    if compiled_for(shared) and len(program.steps) <= _MOST_STEPS * (1 + (num_rows >= _MANY_ROWS)):
        arrays = [each.numpy() for each in columns]
        found = map_rows(program, shared.numpy(), arrays, num_kept, num_summed)
        return torch.from_numpy(found[0]), torch.from_numpy(found[1])
    kept, sums = shared.new_empty(num_kept, num_rows), shared.new_zeros(num_summed)
    step = max(1, tile_cells(shared.device, _TWIN_CELLS) // max(1, len(program.results)))
    for start in range(0, num_rows if program.results else 0, step):
        rows = slice(start, start + step)
        results = program([*shared, *(each[rows] for each in columns)], shared)
        stacked = torch.stack([each.expand_as(columns[0][rows]) for each in results])
        kept[:, rows], sums = stacked[:num_kept], sums + stacked[num_kept:].sum(1)
    return kept, sums
