"""Random draws in lanes. Each lane has its own xoshiro128++ (Blackman and Vigna, 2021)."""

import math
from collections.abc import Callable
from typing import cast

from llvmlite import ir

from torchsmc.kernels.emitter import Array, Emitter, Index
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.values import Value

#: For each lane: the generator's 32-bit words, and a routine's arguments and result.
NUM_WORDS, NUM_EXCHANGED = 4, 3
# Below this mean, counting up to a draw is faster than rejection. Not sensitive.
_SMALL_MEAN = 64
# No draw needs so many turns of a loop, but one of absurd arguments must end too.
_MOST_TURNS = 400
_WORD = ir.IntType(32)


def _log_factorial(k: Lanes) -> Lanes:
    return cast(Lanes, cast(Value, k + 1).lgamma())


class LaneRandom:
    """For float64 lanes. A draw is NaN where its arguments are invalid."""

    def __init__(self, emitter: Emitter, words: Array, exchange: Array) -> None:
        self._emitter, self._words, self._exchange = emitter, words, exchange
        self._builder, self._width = emitter.zero.builder, emitter.zero.value.type.count
        self._routines: dict[object, Emitter] = {}

    def seed(self, keys: Array, stream: Index) -> None:
        """From `NUM_WORDS` random words, which other streams may share."""
        builder, like = self._builder, ir.VectorType(_WORD, self._width)
        first = builder.trunc((stream * self._width).value, _WORD)
        first = builder.insert_element(like(None), first, _WORD(0))
        places = builder.add(
            Lanes(builder, first).spread(self._width).value, like(list(range(self._width)))
        )
        places = builder.mul(places, self._constant(0x9E3779B9))
        for k in range(NUM_WORDS):
            word = builder.xor(places, keys.splat(k).value)
            for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser
                word = builder.mul(self._xorshift(word, shift), self._constant(factor))
            self._words.store(k * self._width, Lanes(builder, self._xorshift(word, 16)))

    def uniform(self) -> Lanes:
        """Strictly between 0 and 1."""
        builder = self._builder
        signed = Lanes(builder, builder.sitofp(self._bits(), self._emitter.zero.value.type))
        return (signed + (2**31 + 0.5)) * 2.0**-32

    def normal(self) -> Lanes:
        """By Box and Muller's pairs, with the digits of float32."""
        builder, singles = self._builder, ir.VectorType(ir.FloatType(), self._width)
        signed = Lanes(builder, builder.sitofp(self._bits(), singles))
        size, turn = ((signed + 0.5) * 2.0**-31).split(2)
        radius, angle = (size.abs().log() * -2).abs().sqrt(), turn * (math.pi / 2)
        radius = (size < 0).select(-radius, radius)
        pairs = Lanes.join([radius, radius]) * (
            Lanes.join([angle, math.pi / 2 - angle.abs()]).small_sin()
        )
        return pairs.double()

    def poisson(self, rate: Lanes) -> Lanes:
        return self._called(LaneRandom._poisson, rate)

    def binomial(self, count: Lanes, chance: Lanes) -> Lanes:
        return self._called(LaneRandom._binomial, count, chance)

    def gamma(self, shape: Lanes) -> Lanes:
        return self._called(LaneRandom._gamma, shape)

    def _called(self, draw: Callable[..., Lanes], *arguments: Lanes) -> Lanes:
        """Such a draw is long, and a model may make dozens, so its code is written once."""
        width, places = self._width, range(len(arguments))
        if draw not in self._routines:
            arrays: dict[str, str | None] = {"words": "int32", "exchange": "float64"}
            routine = self._routines[draw] = Emitter(arrays, "float64", width, self._emitter)
            exchange = routine.given.exchange
            own = LaneRandom(routine, routine.given.words, exchange)
            exchange.store(0, draw(own, *(exchange.load(k * width) for k in places)))
        for k in places:
            self._exchange.store(k * width, Lanes(self._builder, arguments[k].value))
        self._emitter.call(self._routines[draw], self._words, self._exchange)
        return self._exchange.load(0)

    def _poisson(self, rate: Lanes) -> Lanes:
        def by_rejection(rate: Lanes) -> Lanes:
            """Hörmann's (1993) PTRS."""
            b, log_rate = 0.931 + 2.53 * rate.sqrt(), rate.log()
            hat = -0.059 + 0.02483 * b, b, rate + 0.43, 1.1239 + 1.1328 / (b - 3.4)
            return self._under_hat(*hat, lambda k: k * log_rate - rate - _log_factorial(k))

        rate = (rate < 0).select(math.nan, rate)
        return self._by_size(
            rate,
            lambda: self._counted((-rate).exp(), rate, rate * 0, rate),
            lambda: by_rejection(rate),
        )

    def _binomial(self, count: Lanes, chance: Lanes) -> Lanes:
        p = (chance > 0.5).select(1 - chance, chance)
        p = (p < 0).select(math.nan, (count < 0).select(math.nan, p))
        mean, odds = count * p, p / (1 - p)

        def by_rejection() -> Lanes:
            """Hörmann's (1993) BTRS."""
            sd, mode, log_odds = (mean * (1 - p)).sqrt(), (mean + p).floor(), odds.log()

            def log_mass(k: Lanes) -> Lanes:
                ways = _log_factorial(k) + _log_factorial(count - k)
                return (k > count).select(-math.inf, k * log_odds - ways)

            b, peak = 1.15 + 2.53 * sd, log_mass(mode)
            hat = -0.0873 + 0.0248 * b + 0.01 * p, b, mean + 0.5, (2.83 + 5.1 / b) * sd
            return self._under_hat(*hat, lambda k: log_mass(k) - peak)

        def by_counting() -> Lanes:
            found = self._counted((count * (-p).log1p()).exp(), (count + 1) * odds, odds, mean)
            return (found > count).select(count, found)

        drawn = self._by_size(mean, by_counting, by_rejection)
        return (chance > 0.5).select(count - drawn, drawn)

    def _by_size(
        self, mean: Lanes, small: Callable[[], Lanes], large: Callable[[], Lanes]
    ) -> Lanes:
        """Each way runs only if some lane needs it."""
        result = self._exchange.part((NUM_EXCHANGED - 1) * self._width)
        is_small, is_large = mean < _SMALL_MEAN, mean > math.nextafter(_SMALL_MEAN, 0)
        result.store(0, mean)
        self._emitter.when(is_small, lambda: result.store(0, is_small.select(small(), mean)))
        self._emitter.when(
            is_large, lambda: result.store(0, is_large.select(large(), result.load(0)))
        )
        return result.load(0)

    def _counted(self, first: Lanes, a: Lanes, s: Lanes, mean: Lanes) -> Lanes:
        """Inverts a CDF whose mass at k is (a / k - s) times that at k - 1, and `first` at 0."""
        zero, width = self._emitter.zero, self._width
        # The mass that is left to pass. A lane with a large mean has none, and so ends at once.
        left = (mean < _SMALL_MEAN).select(self.uniform() - first, 0)

        def count_on(_: Index, state: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
            left, mass, found, k = state
            mass = mass * (a * (1 / k).spread(width) - s)
            return left - mass.clamp_min(0), mass, (left > 0).select(found + 1, found), k + 1

        start: tuple[Lanes, ...] = left, first, zero, zero.spread(1) + 1
        return self._emitter.repeat((0, _MOST_TURNS), count_on, start, lambda now: now[0])[1][2]

    def _under_hat(
        self, a: Lanes, b: Lanes, centre: Lanes, height: Lanes, log_mass: Callable[[Lanes], Lanes]
    ) -> Lanes:
        """Transformed rejection, in the lanes whose centre is large."""

        def attempt() -> tuple[Lanes, Lanes]:
            u = self.uniform() - 0.5
            inverse = 1 / (0.5 - u.abs())
            k = ((2 * a * inverse + b) * u + centre).floor()
            level = (self.uniform() * height / (a * inverse.square() + b)).log()
            return k, (k < 0).select(1, level - log_mass(k))

        return self._until_accepted(attempt, centre - (_SMALL_MEAN - 1))

    def _gamma(self, shape: Lanes) -> Lanes:
        """By Marsaglia and Tsang (2000)."""
        shape = (shape > 0).select(shape, math.nan)
        scale = (shape < 1).select(shape + 1, shape) - 1 / 3
        step = 1 / (9 * scale).sqrt()

        def attempt() -> tuple[Lanes, Lanes]:
            noise = self.normal()
            root = 1 + step * noise
            cube = root * root.square()
            excess = self.uniform().log() - noise.square() * 0.5 - scale * (1 - cube + cube.log())
            return scale * cube, (root > 0).select(excess, 1)

        drawn = self._until_accepted(attempt, shape)
        return (shape < 1).select(drawn * (self.uniform().log() / shape).exp(), drawn)

    def _until_accepted(self, attempt: Callable[[], tuple[Lanes, Lanes]], wanted: Lanes) -> Lanes:
        """`attempt` gives a value and its excess, which refuses it if that is above 0."""

        def again(_: Index, state: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
            is_open, (value, excess) = state[1] > 0, attempt()
            return is_open.select(value, state[0]), is_open.select(excess, 0)

        start = wanted * math.nan, wanted
        return self._emitter.repeat((0, _MOST_TURNS), again, start, lambda now: now[1])[1][0]

    def _bits(self) -> ir.Value:
        builder, width = self._builder, self._width
        a, b, c, d = (self._words.load(k * width).value for k in range(NUM_WORDS))
        result = builder.add(self._rotated(builder.add(a, d), 7), a)
        c, d = builder.xor(c, a), builder.xor(d, b)
        shifted = builder.shl(b, self._constant(9))
        after = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), self._rotated(d, 11)
        for k, word in enumerate(after):
            self._words.store(k * width, Lanes(builder, word))
        return result

    def _rotated(self, word: ir.Value, by: int) -> ir.Value:
        builder = self._builder
        return builder.or_(
            builder.shl(word, self._constant(by)), builder.lshr(word, self._constant(32 - by))
        )

    def _xorshift(self, word: ir.Value, by: int) -> ir.Value:
        return self._builder.xor(word, self._builder.lshr(word, self._constant(by)))

    def _constant(self, word: int) -> ir.Constant:
        return ir.VectorType(_WORD, self._width)([word - (word >> 31 << 32)] * self._width)
