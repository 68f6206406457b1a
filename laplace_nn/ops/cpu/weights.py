"""How the compiled scan fills in one chunk's weights, and hands back their gradient.

A weight joins step u to a later step t of the chunk, where u = -1 is the state before it.
`Entries` says where each one stands. The features of a row share them, so the cost is small.
"""

from collections.abc import Iterator
from itertools import accumulate

from laplace_nn.ops.cpu.layout import BLOCK, CHUNK, RESET, Columns, Entries, Variant
from laplace_nn.ops.cpu.program import Array, Program, Value

STEPS = range(CHUNK)


class LookedUp:
    """Weights at a steady `dt`, from the rows of a `lag_table`, here `[rows,columns,units]`."""

    def __init__(self, program: Program, variant: Variant, units: Value) -> None:
        self.program, self.variant, self.units = program, variant, units
        self.table, self.gradient = (program.array(variant.dtype) for _ in range(2))

    def _places(self, marks: Array, unit: Value) -> Iterator[tuple[Value | int, Value]]:
        """Each entry, and where in the table it comes from."""
        size = self.variant.size
        at, column = Entries(size), Columns(size)
        real = [marks.integer(t) % RESET for t in STEPS]
        clock = [*accumulate(real), unit * 0]  # the last is that of u = -1
        sequence = [*accumulate(marks.integer(t) // RESET for t in STEPS), unit * 0]

        def row(u: int, t: int) -> Value:
            number = (clock[t] - clock[u] + 1) * sequence[t].equals(sequence[u])
            return (number * real[u] if u >= 0 else number) * column.total

        def run(
            first: int, stride: int, source: Value, count: int
        ) -> Iterator[tuple[Value, Value]]:
            with self.program.loop(count) as index:
                yield (index * stride + first) * BLOCK, (source + index) * self.units + unit

        for t in STEPS:
            for u in range(t + 1):
                yield at.within(t, u) * BLOCK, (row(u, t) + column.kernel) * self.units + unit
            yield from run(at.read(t, 0), 1, row(-1, t) + column.readout(0), size)
            yield from run(at.inject(0, t), CHUNK, row(t, CHUNK - 1) + column.impulse(0), size)
        yield from run(at.change(0, 0), 1, row(-1, CHUNK - 1) + column.change(0, 0), size * size)

    def fill(self, weights: Array, marks: Array, chunk: Value, unit: Value) -> None:
        for entry, place in self._places(marks, unit):
            weights[entry] = self.table[place]

    def hand_back(self, sums: Array, marks: Array, chunk: Value, unit: Value, slot: Value) -> None:
        """Add to the table's gradient, of which each `slot` has its own."""
        size = (CHUNK + 2) * Columns(self.variant.size).total
        gradient = self.gradient + slot * size * self.units
        for entry, place in self._places(marks, unit):
            gradient[place] = gradient[place] + sums[entry]
            sums[entry] = self.program.splat(0)


class Poisson:
    """Weights of a cascade with a `dt` for every step, as `methods/post.py` defines them.

    `Leads` are cascades of one stage. In place of `gaps` they bring what each step injects.
    """

    def __init__(self, program: Program, variant: Variant, units: Value) -> None:
        self.program, self.size, self.units = program, variant.size, units
        self.leads = variant.kind == "leads"
        arrays = (program.array(variant.dtype) for _ in range(6))
        # A step's decay is exp(-s * dt), and a chunk's change exp(-s * duration) - 1.
        # Both are 0 at a reset.
        self.gaps, self.decays, self.changes, self.rates, self.gains, self.gradient = arrays

    def _lags(self, chunk: Value, unit: Value) -> list[Value]:
        """`s * dt` of each step, which is also what an input of 1 injects."""
        if self.leads:
            return [self.gaps[(chunk * CHUNK + t) * self.units + unit] for t in STEPS]
        gaps = (self.gaps.scalar(chunk * CHUNK + t) for t in STEPS)
        return [self.rates[unit] * self.program.splat(gap) for gap in gaps]

    def _terms(self, lags: list[Value], chunk: Value, unit: Value, u: int) -> Iterator[list[Value]]:
        """The Poisson terms from step u to each step from u on."""
        lag, fade = self.program.splat(0), self.program.splat(1)
        for t in range(max(u, 0), CHUNK):
            if t > u:
                lag = lag + lags[t]
                fade = fade * self.decays[(chunk * CHUNK + t) * self.units + unit]
            terms = [fade]
            for stage in range(1, self.size):
                terms.append(terms[-1] * (lag * self.program.splat(1 / stage)))
            yield terms

    def _entries(self, u: int, t: int) -> Iterator[tuple[int, int, bool]]:
        """The entries that join u to t, the Poisson term of each, and whether it is an output."""
        at, stages, last = Entries(self.size), range(self.size), self.size - 1
        if u >= 0:
            yield at.within(t, u) * BLOCK, last, True
        else:
            yield from ((at.read(t, s) * BLOCK, last - s, True) for s in stages)
        if t == CHUNK - 1 and u >= 0:
            yield from ((at.inject(s, u) * BLOCK, s, False) for s in stages)
        elif t == CHUNK - 1:
            yield from (
                (at.change(s, r) * BLOCK, s - r, False) for s in stages for r in range(s + 1)
            )

    def fill(self, weights: Array, marks: Array, chunk: Value, unit: Value) -> None:
        lags, gain = self._lags(chunk, unit), self.gains[unit]
        for u in range(-1, CHUNK):
            for t, terms in enumerate(self._terms(lags, chunk, unit, u), max(u, 0)):
                for entry, term, output in self._entries(u, t):
                    weight = gain * terms[term] if output else terms[term]
                    if u < 0 and not output and term == 0:
                        weight = self.changes[chunk * self.units + unit]
                    weights[entry] = weight * lags[u] if u >= 0 else weight

    def hand_back(self, sums: Array, marks: Array, chunk: Value, unit: Value, slot: Value) -> None:
        """Write the gradient in each step's lag, and then in the gain, to place `slot`."""
        lags, gain, zero = self._lags(chunk, unit), self.gains[unit], self.program.splat(0)
        by_lag, by_gain = [zero] * CHUNK, zero
        for u in range(-1, CHUNK):
            for t, terms in enumerate(self._terms(lags, chunk, unit, u), max(u, 0)):
                slope = zero  # in the time from u to t, of which every lag between is a part
                for entry, term, output in self._entries(u, t):
                    pull, sums[entry] = sums[entry], zero
                    if output:
                        by_gain += pull * terms[term] * lags[u] if u >= 0 else pull * terms[term]
                        pull *= gain
                    if u >= 0:
                        by_lag[u] += pull * terms[term]
                    slope += pull * ((terms[term - 1] if term else zero) - terms[term])
                slope = slope * lags[u] if u >= 0 else slope
                for between in range(u + 1, t + 1):
                    by_lag[between] += slope
        for row, value in enumerate([*by_lag, by_gain]):
            self.gradient[(slot * (CHUNK + 1) + row) * self.units + unit] = value
