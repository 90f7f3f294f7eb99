"""A sweep's moves as functions of the chains' state alone, which a GPU can therefore replay."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Generator, Tensor

from torchsmc.multilevel.likelihood import Gradient, Unknowns
from torchsmc.multilevel.movers import Hamiltonian
from torchsmc.multilevel.space import Scales
from torchsmc.multilevel.sweeper import State, Sweeper
from torchsmc.runtime import replay

_Found = TypeVar("_Found")


class Sweeps:
    def __init__(self, sweeper: Sweeper) -> None:
        self._sweeper, rows = sweeper, sweeper.rows
        resisting = (nesting.resisting for nesting in sweeper.nestings)
        self._parts = [rows, *(part for part in resisting if part is not None)]
        suits = rows.num_rows * rows.num_chains <= replay.MOST_CELLS and rows.ranks.size == 1
        self._from = replay.replayed(self._move) if suits else self._move

    @property
    def rows_read(self) -> int:
        return sum(part.rows_read for part in self._parts)

    def take(self, movers: Sequence[Hamiltonian], generator: Generator, with_small: bool) -> None:
        """The `movers` are the subspace's and the scales'."""
        self._make(Sweeper.move_effects, generator, with_small)
        gradient, rate = self._make(_in_subspace, generator, movers[0].fineness)
        movers[0].count(rate)
        movers[1].count(self._make(_of_scales, generator, movers[1].fineness, gradient))

    def _make(self, move: Callable[..., _Found], *arguments: object) -> _Found:
        sweeper, before = self._sweeper, self.rows_read
        state = sweeper.state
        scales, values, num_read, found = self._from(state, move, *arguments)
        sweeper.state = scales, values, state[2]
        left_out = before + num_read - self.rows_read  # by a replay
        sweeper.rows.rows_read += left_out
        return found

    def _move(
        self, state: State, move: Callable[..., _Found], *arguments: object
    ) -> tuple[Scales, Unknowns, int, _Found]:
        sweeper, before = self._sweeper, self.rows_read
        sweeper.state = state
        found = move(sweeper, *arguments)
        return sweeper.scales, sweeper.values, self.rows_read - before, found


def _in_subspace(
    sweeper: Sweeper, generator: Generator, fineness: int
) -> tuple[Gradient, Tensor | float]:
    mover = Hamiltonian(fineness)
    return sweeper.move_in_subspace(mover, generator), mover.accepted


def _of_scales(
    sweeper: Sweeper, generator: Generator, fineness: int, gradient: Gradient
) -> Tensor | float:
    mover = Hamiltonian(fineness)
    sweeper.move_scales(mover, gradient, generator)
    sweeper.stretch(generator)
    return mover.accepted
