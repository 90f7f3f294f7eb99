"""What the filter asks of a way through the data."""

from abc import ABC, abstractmethod

from torchsmc.data.stream import Stream
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Rows
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.state import State


class Strategy(ABC):
    """How many rows a step takes, and by which stages it absorbs them."""

    #: What a checkpoint and the filter that loads it must agree on.
    name: str
    folds: bool
    #: Whether every move reads the absorbed rows again.
    replays: bool

    def __init__(self, start_rows: int) -> None:
        self.start_rows = start_rows

    def first_state(self, seed: int, cloud: Cloud) -> State:
        return State(seed, cloud)

    @abstractmethod
    def step_rows(self, state: State, stream: Stream) -> int: ...

    @abstractmethod
    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        """Multiply the posterior by the likelihood of `block`."""

    def begin_update(
        self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None, discount: float
    ) -> Stages:
        """As `absorb`, for an update's first block. Only a strategy that folds gets a discount."""
        return self.absorb(engine, block, stream, total_rows)

    def is_finished(self, state: State, verifying: bool) -> bool:
        """Whether `finish` has nothing left to do."""
        return True

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        """The work that ends a fit. When `verifying`, it reads every row."""
        return iter(())
