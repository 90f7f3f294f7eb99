"""From a step in time, `function(theta, state, row)`, to a program that has been tried.

The three arguments share one leading axis. It is recorded at a length of particles × rows, so the
calls of either side replay at that side's own length.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import Batch, Tree, count_rows, leaves, split, take
from torchsmc.forms import terms
from torchsmc.forms.program import Program
from torchsmc.forms.terms import Term, Varies
from torchsmc.runtime import rng
from torchsmc.runtime.supports import is_impossible
from torchsmc.tracing import sizes
from torchsmc.tracing.bounds import ANYTHING, Interval
from torchsmc.tracing.draws import LAWS, STAND_INS, as_recorded, drawing_from, stand_in
from torchsmc.tracing.graph import Graph, Node, Replay, Side, Untraceable
from torchsmc.tracing.linear import reachable
from torchsmc.tracing.recorder import Record, record
from torchsmc.tracing.scalars import Dot, Ids, Lookup, Operation, Pool
from torchsmc.tracing.step_lowering import Drawn, StepLowering
from torchsmc.tracing.trace import refusing_on_errors

Theta = dict[str, Tensor]
StepFunction = Callable[[Theta, list[Tensor], Batch], Sequence[Tensor]]
_LENGTHS = math.prod(sizes.FIRST), math.prod(sizes.SECOND)
# A longer program takes several seconds to compile. A judgement.
_MAX_STEPS = 20_000
# The trial's length, which is no multiple of those that were recorded.
_TRIED = 64
# Of a value's usual size. A wrong trace is off by about that size, and rounding by far less.
_TOLERANCE = {torch.float32: 1e-2, torch.float64: 1e-5}


@dataclass(frozen=True)
class Examples:
    """Of any lengths. The parameters are far apart, and the states are ones that can arise."""

    theta: Theta
    state: list[Tensor]
    rows: Batch
    #: The ends of the parameters' supports, which spare some guards.
    supports: Mapping[str, Interval]

    def some(self, count: int) -> tuple[Theta, list[Tensor], Batch]:
        """Copies, of which each count takes different ones."""

        def of(tree: Tree) -> Tree:
            return take(tree, torch.arange(count, 2 * count, device="cpu") % count_rows(tree))

        return of(self.theta), list(map(of, self.state)), of(self.rows)


class _OneSide:
    """The numbers that a program needs of each particle, or of each row."""

    def __init__(self, pool: Pool, side: Side, inputs: Sequence[Node], ids: Sequence[int]) -> None:
        self._inputs, self._side, self._dtype = inputs, side, pool.dtype
        self._replay = Replay([pool.floating(pool.take(np.array(ids), side))]) if ids else None

    def __call__(self, tree: Batch) -> Tensor:
        """`[particles or rows, numbers]`."""
        tensors, count = leaves(tree), count_rows(tree)
        if self._replay is None:
            return tensors[0].new_empty((count, 0), dtype=self._dtype)
        lengths = (count, 1) if self._side == Side.PARAMETERS else (1, count)
        given = dict(zip(self._inputs, tensors, strict=True))
        return self._replay(given, *lengths, least=self._dtype)[0]


@dataclass(frozen=True)
class TracedStep:
    #: Of the coefficients, the columns and the state's entries, to the entries of the results.
    program: Program
    coefficients: Callable[[Theta], Tensor]
    #: It raises `OtherRows` if a row's level is out of range.
    columns: Callable[[Batch], Tensor]
    _examples: Examples
    _first: Record
    _draws: bool

    def is_current(self, function: StepFunction, supports: Mapping[str, Interval]) -> bool:
        """Whether it still takes the same steps with the same constants, to the last bit."""
        if supports != self._examples.supports:  # guards were left out by them
            return False
        try:
            with refusing_on_errors():
                again = _record(function, self._examples, _LENGTHS[0], self._draws)
        except Untraceable:
            return False
        return sizes.is_repeat(self._first, again)


def trace_step(function: StepFunction, examples: Examples, draws: bool = False) -> TracedStep:
    """Raises `Untraceable` on any doubt, and on a random number unless it `draws`."""
    with refusing_on_errors():
        # Whatever it builds at its first call is then a constant.
        with drawing_from(lambda _, like, *given: stand_in(torch.ones_like(like) / 2, *given)):
            function(*examples.some(_TRIED))
        first, second = (_record(function, examples, length, draws) for length in _LENGTHS)
        graph, like = Graph(), leaves(examples.theta)[0]
        general = sizes.generalised(first, second, graph)
        pool = Pool(graph, like.dtype, like.device, is_single=False)
        inputs = iter(general.nodes)
        parameters, rows, state = (
            [next(inputs) for _ in leaves(tree)]
            for tree in (examples.theta, examples.rows, examples.state)
        )
        lowering = StepLowering(general, pool, state)
        program, numbers = _program(pool, lowering.result().ravel(), lowering.num_entries)
        coefficients = _OneSide(pool, Side.PARAMETERS, parameters, numbers[Side.PARAMETERS])
        columns = _OneSide(pool, Side.ROWS, rows, numbers[Side.ROWS])
        traced = TracedStep(program, coefficients, columns, examples, first, draws)
        # The function may round where the program does not, as in a draw of `Normal(0.0, 1.0)`.
        is_narrow = any(n.dtype == torch.float32 and n.side == Side.BOTH for n in general.nodes)
        tolerance = _TOLERANCE[torch.float32 if is_narrow else like.dtype]
        _require_agreement(traced, function, examples, lowering.drawn, tolerance)
    return traced


def _side_by_side(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    flat = [each.reshape(len(like), -1).to(like.dtype) for each in tensors]
    return torch.cat(flat, 1) if flat else like.new_empty(len(like), 0)


def _record(function: StepFunction, examples: Examples, length: int, draws: bool) -> Record:
    theta, state, rows = examples.some(length)

    def call() -> Tensor:
        with drawing_from(as_recorded) if draws else nullcontext():
            return _side_by_side(function(theta, state, rows), leaves(theta)[0])

    parameters = {theta[name]: examples.supports.get(name, ANYTHING) for name in sorted(theta)}
    return record(call, parameters, leaves(rows), False, state, STAND_INS if draws else None)


def _program(pool: Pool, results: Ids, num_entries: int) -> tuple[Program, dict[Side, list[int]]]:
    """And the scalars of each side that it takes."""
    graph, made = terms.Graph(), dict[int, Term]()
    numbers: dict[Side, list[int]] = {Side.PARAMETERS: [], Side.ROWS: []}
    state = [graph.leaf("state", k, Varies.BY_BOTH) for k in range(num_entries)]

    def term_of(scalar: int) -> Term:
        if scalar in made:
            return made[scalar]
        if (number := pool.number(scalar)) is not None:
            return graph.constant(number)
        side = pool.side(scalar)
        numbers[side].append(scalar)
        name = "predictor" if side == Side.PARAMETERS else "column"
        made[scalar] = graph.leaf(name, len(numbers[side]), Varies(side.value))
        return made[scalar]

    for scalar in reachable(pool, *results.tolist()):
        match pool.owner(scalar):
            case Operation("state", (place,)):
                made[scalar] = state[int(term_of(place).number)]
            case Operation(name, (place, *arguments)) if name in LAWS.values():
                given = map(term_of, arguments)
                made[scalar] = graph.draw(name, int(term_of(place).number), *given)
            case Operation(name, arguments):
                made[scalar] = graph.apply(name, *map(term_of, arguments))
            case Dot(coefficients, row):
                pairs = zip(coefficients.ids.tolist(), row.ids.tolist(), strict=True)
                made[scalar] = reduce(add, (term_of(a) * term_of(b) for a, b in pairs))
            case Lookup(coefficients, levels):
                column = pool.graph.call(torch.unsqueeze, levels, 1)
                level = term_of(int(pool.source(column, 1)[0]))
                made[scalar], *others = map(term_of, coefficients.ids.tolist())
                for k, option in enumerate(others, 1):
                    made[scalar] = level.if_equal(k, option, made[scalar])
        if len(graph.terms) > _MAX_STEPS:
            raise Untraceable(f"a step takes over {_MAX_STEPS:,} operations")
    outputs = list(map(term_of, results.tolist()))
    inputs = [made[scalar] for side in numbers.values() for scalar in side]
    return Program.of([*inputs, *state], outputs), numbers


def _require_agreement(
    traced: TracedStep,
    function: StepFunction,
    examples: Examples,
    drawn: Mapping[int, Drawn],
    tolerance: float,
) -> None:
    """Both get the same stand-ins for their draws."""
    theta, state, rows = examples.some(_TRIED)
    like, places = leaves(theta)[0], itertools.count()
    generator, noises = rng.make_generator(0, like.device), dict[int, Tensor]()

    def source(law: str, shaped: Tensor, *arguments: Tensor) -> Tensor:
        noise = shaped.new_full(shaped.shape, 0.5)
        if (place := next(places)) in drawn:
            first, shape, axis = drawn[place]
            noise = rng.uniform((_TRIED, *shape), generator).to(shaped)
            noises.update(enumerate(noise.reshape(_TRIED, -1).to(like.dtype).T, first))
            noise = noise.movedim(0, axis).flatten(axis, axis + 1)
        return stand_in(noise, *arguments)

    with drawing_from(source):
        expected = _side_by_side(function(theta, state, rows), like)
    # In two parts, which shows any tie among particles or rows.
    given = [
        torch.cat([side(half) for half in split(tree, _TRIED // 2)])
        for side, tree in ((traced.coefficients, theta), (traced.columns, rows))
    ]
    inputs = torch.cat([*given, _side_by_side(state, like)], 1).unbind(1)
    draws = dict.fromkeys(LAWS.values(), lambda k, *arguments: stand_in(noises[k], *arguments))
    values = torch.stack([each.expand(_TRIED) for each in traced.program(inputs, like, draws)], 1)

    is_sound = ~is_impossible(expected)
    if not is_sound.all(1).any():
        raise Untraceable("log_prob was not finite anywhere that it was tried")
    scales = expected.abs().where(is_sound, math.nan)
    allowed = tolerance * (scales + scales.cpu().nanmedian(0).values.to(scales.device))
    # Where a chance underflows, the program may have the logarithm that the function has lost.
    is_lost = is_impossible(values) | (values < math.log(torch.finfo(like.dtype).tiny))
    is_apart = torch.where(
        is_sound, ~((values - expected).abs() <= allowed), expected.isneginf() & ~is_lost
    )
    if is_apart.any():
        at = tuple(is_apart.nonzero()[0].tolist())
        raise Untraceable(
            f"its trace gave {values[at]:.7g} where log_prob gives {expected[at]:.7g}, as when "
            "rows or particles depend on each other"
        )
