"""All that `LaplaceMixer` does between its two projections, for one step, as machine code.

In torch a step is some forty operators, and their number is its whole cost. A task is one row.
"""

from functools import reduce
from operator import add, mul

import torch

from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value
from laplace_nn.ops.mixer.compiled import TILE, Sizes
from laplace_nn.ops.mixer.units import EPSILON, QUIET, TAP_GAIN, TAPS


class _Step:
    def __init__(self, sizes: Sizes) -> None:
        self.program, self.sizes = Program(torch.float32, TILE), sizes
        self.rows = self.program.integer()
        self.strides = [self.program.integer() for _ in range(3)]  # between the rows of `before`
        self.taps, self.offsets, self.log_width, self.surround, self.log_scale = self.arrays(5)
        self.gain, self.kept, self.inverse, self.z, self.y = self.arrays(5)
        self.before, self.after = self.arrays(3), self.arrays(3)  # which may be the same memory
        self.seen = self.program.scratch(sizes.features)

    def arrays(self, count: int) -> list[Array]:
        return [self.program.array(torch.float32) for _ in range(count)]

    def call(self, name: str, *values: Value) -> Value:
        """One of LLVM's functions of floats, or of vectors."""
        kind = values[0].raw.type
        suffix = f"v{self.program.lanes}f32" if kind == self.program.vector else "f32"
        raw = self.program.intrinsic(f"llvm.{name}.{suffix}", kind, [v.raw for v in values])
        return Value(self.program.code, raw)

    def silu(self, x: Value) -> Value:
        return x / (self.program.vector_exp(self.program.splat(0) - x) + self.program.splat(1))

    def convolve(self, row: Value, z: Array) -> None:
        program, features = self.program, self.sizes.features
        old, new = (
            self.before[1] + row * self.strides[1],
            self.after[1] + row * (TAPS - 1) * features,
        )
        with program.loop(features, program.lanes) as at:
            for width in program.lanes_of(at * -1 + features):
                window = [(old + at + tap * features).load(width) for tap in range(TAPS - 1)]
                window.append((z + at).load(width))
                taps = ((self.taps + at + tap * features).load(width) for tap in range(TAPS))
                total = reduce(add, map(mul, window, taps)) * program.splat(TAP_GAIN)
                (self.seen + at).store(total + (self.offsets + at).load(width), width)
                for tap, x in enumerate(window[1:]):
                    (new + at + tap * features).store(x, width)

    def point(self, row: Value, head: Value) -> tuple[Value, list[Value]]:
        """The head's write gate, and its pointer as a weight for each rate."""
        heads, units = self.sizes.heads, self.sizes.rates - 1
        own = self.seen + (head + self.sizes.features - 3 * heads)
        write, centre, share = (own.scalar(index * heads) for index in range(3))
        one = self.program.number(1)
        write = self.call("maximum", write, self.program.number(0))
        written = self.before[2].scalar(row * self.strides[2] + head) + write
        self.after[2][row * heads + head] = written
        share = one / (self.call("exp", share * -1) + 1)

        sharpness = self.call("exp", self.log_width.scalar(head) * -1)
        distances = [(centre - unit) * sharpness for unit in range(units)]
        logits = [distance * distance * -0.5 for distance in distances]
        peak = reduce(lambda a, b: self.call("maximum", a, b), logits)
        pointer = [self.call("exp", logit - peak) for logit in logits]
        scale, surround = (one - share) / reduce(add, pointer), self.surround.scalar(head)

        def column(index: int) -> Value:
            rows = enumerate(pointer)
            return reduce(add, (p * self.inverse.scalar(2 * units * j + index) for j, p in rows))

        bump = [(column(rate) - column(units + rate) * surround) * scale for rate in range(units)]
        loudness = self.call("exp", self.log_scale.scalar(head))
        return write, [weight * loudness for weight in (*bump, share / (written + 1))]

    def recall(self, row: Value, head: Value, y: Array) -> None:
        program, (heads, key_size, size, rates) = self.program, self.sizes
        write, weights = self.point(row, head)
        values, queries = (
            self.seen + (head * size + 2 * heads * key_size),
            self.seen + head * key_size,
        )
        with program.loop(size, program.lanes) as at:
            y[at] = program.splat(0)
        with program.loop(key_size) as key:
            start = (head * key_size + key) * rates * size
            old = self.before[0] + (row * self.strides[0] + start)
            new = self.after[0] + (row * (heads * key_size * rates * size) + start)
            strength = program.splat(queries.scalar(key + heads * key_size) * write)
            with program.loop(size, program.lanes) as at:
                added, terms = strength * values[at], []
                for rate, weight in enumerate(weights):
                    state = old[at + rate * size] * program.splat(self.kept.scalar(rate)) + added
                    new[at + rate * size] = state
                    terms.append(state * program.splat(weight))
                y[at] = y[at] + reduce(add, terms) * program.splat(queries.scalar(key))
        self.normalise(y, size, QUIET)

    def normalise(self, y: Array, size: int, floor: float) -> None:
        program, places = self.program, range(0, size, self.program.lanes)
        mean = program.splat(program.total(reduce(add, (y[at] for at in places))) * (1 / size))
        squares = reduce(add, ((y[at] - mean) * (y[at] - mean) for at in places))
        spread = program.splat(self.call("sqrt", program.total(squares) * (1 / size) + floor))
        with program.loop(size, program.lanes) as at:
            y[at] = (y[at] - mean) / spread

    def gate(self, z: Array, y: Array) -> None:
        program, (heads, key_size, size, _) = self.program, self.sizes
        direct, gates = self.seen + 2 * heads * key_size, z + self.sizes.features
        with program.loop(heads * size, program.lanes) as at:
            y[at] = (direct[at] + y[at] * self.gain[at]) * self.silu(gates[at])
        self.normalise(y, heads * size, EPSILON)


def compile_kernel(sizes: Sizes) -> Compiled:
    """The arguments are those of `_Step`, in its order."""
    step, width = _Step(sizes), sizes.heads * sizes.value_size
    with step.program.tasks(step.rows) as row:
        z, y = step.z + row * (sizes.features + width), step.y + row * width
        step.convolve(row, z)
        with step.program.loop(sizes.heads) as head:
            step.recall(row, head, y + head * sizes.value_size)
        step.gate(z, y)
    return step.program.compile()
