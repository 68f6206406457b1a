"""The chunked scan as a vector program: one unit in each lane, eight steps at a time.

Units come in blocks of `BLOCK`. A block's state is `[N,S,BLOCK]`, and its weights for one chunk
are `[entries,BLOCK]`: four matrices like those of `regular.Tables`, one after the other.
The backward pass is the same program with the matrices transposed and the chunks in reverse.
To learn the weights, the forward pass also keeps the state before each chunk.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import product
from operator import add, or_
from typing import NamedTuple

import torch

from laplace_nn.ops.cpu.layout import BLOCK, CHUNK, RESET, Entries, Variant
from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value
from laplace_nn.ops.cpu.weights import STEPS, LookedUp, Poisson

_RUN = 32  # the most chunks that share their weights, so that no sum of gradients gets long

Matrix = dict[tuple[int, int], int]  # (row, column): where that weight stands


def compile_kernel(variant: Variant) -> Compiled:
    """Compile, in a few tenths of a second. `operators.py` gives the arguments."""
    dtype, size, backward = variant.dtype, variant.size, variant.backward
    program, entries = Program(dtype, BLOCK), Entries(size).total * BLOCK
    batch, steps, features, units, share, tasks = (program.integer() for _ in range(6))
    # [B,T,N], [B,T,N,L], the inputs' gradient [B,N,whole chunks], and each chunk's first state
    inputs, outputs, input_slopes, history, room = (program.array(dtype) for _ in range(5))
    states, all_marks = program.array(variant.state_dtype), program.array(torch.uint8)
    chunks, blocks = (steps + (CHUNK - 1)) // CHUNK, (units + (BLOCK - 1)) // BLOCK
    shares, stride = (features + (share - 1)) // share, features * units
    source = (Poisson if variant.irregular else LookedUp)(program, variant, blocks * BLOCK)
    loaded = program.scratch(CHUNK * BLOCK)

    # A job is a share of one batch row's features, and a task takes every `tasks`-th job.
    with (
        program.tasks(tasks) as task,
        program.loop(batch * shares - task, tasks) as turn,
        program.loop(chunks) as count,
    ):
        job = task + turn
        row, first = job // shares, job % shares * share
        chunk = chunks - 1 - count if backward else count
        start, length = row * steps + chunk * CHUNK, (steps - chunk * CHUNK).at_most(CHUNK)
        marks = all_marks + (row * chunks + chunk) * CHUNK
        is_reset = reduce(or_, (marks.integer(t) // RESET for t in STEPS))
        kept = program.choose(is_reset, program.splat(0), program.splat(1))
        opens, closes = _ends_of_run(marks, chunk, chunks, variant)
        with program.loop(units, program.lanes) as unit:
            block, lane, width = unit // BLOCK, unit % BLOCK, (units - unit).at_most(program.lanes)
            weights = room + ((task * blocks + block) * (2 * entries) + lane)
            sums = weights + entries  # of the weights' gradient
            with program.when(opens):
                source.fill(weights, marks, row * chunks + chunk, unit)
            with program.loop((features - first).at_most(share)) as offset:
                feature = first + offset
                state = states + (
                    ((row * blocks + block) * features + feature) * size * BLOCK + lane
                )
                place = ((row * chunks + chunk) * blocks + block) * features + feature
                past = history + (place * (size * BLOCK) + lane)
                corner = outputs + (start * stride + feature * units + unit)
                tile = _Tile(program, corner, stride, length, width)
                for t in STEPS:  # the same tile of the next chunk
                    program.prefetch(corner + stride * (t + (-1 if backward else 1) * CHUNK))
                column = inputs + (start * features + feature)
                if not backward:
                    x = _samples(column, features, length)
                    y, before = _chunk(program, variant, weights, x, state, kept)
                    tile.store(y)
                    for s in range(size if variant.learning else 0):
                        past[s * BLOCK] = before[s]
                else:
                    pulls = tile.load(loaded)
                    y, after = _chunk(program, variant, weights, pulls, state, kept)
                    totals = input_slopes + ((row * features + feature) * chunks + chunk) * CHUNK
                    for t in STEPS:
                        totals[t] = totals.scalar(t) + program.total(y[t])
                    if variant.learning:
                        for s in range(size):
                            program.prefetch(past + (blocks * features * -size + s) * BLOCK)
                        x = _samples(column, features, length)
                        before = [past[s * BLOCK] for s in range(size)]
                        _add_outer_products(variant, sums, (pulls, after), (x, before))
            if backward and variant.learning:
                slot = job * chunks + chunk if variant.irregular else task
                with program.when(closes):
                    source.hand_back(sums, marks, row * chunks + chunk, unit, slot)
    return program.compile()


def _ends_of_run(marks: Array, chunk: Value, chunks: Value, variant: Variant) -> list[Value]:
    """Whether this chunk is the first, and the last, of those in a row that share weights."""
    if variant.irregular:
        return [chunk.equals(chunk)] * 2
    own, more = marks.integer(0, CHUNK), (chunk + 1).below(chunks)
    earlier = marks.integer(chunk.at_most(1) * -CHUNK, CHUNK)
    later = marks.integer(more * CHUNK, CHUNK)
    starts = own.differs(earlier) | (chunk % _RUN).equals(0)
    stops = own.differs(later) | (chunk % _RUN).equals(_RUN - 1) | more.equals(0)
    return [stops, starts] if variant.backward else [starts, stops]


def _samples(column: Array, stride: Value, length: Value) -> list[Value]:
    """A chunk's inputs. A short one repeats its last, to which it gives no weight."""
    return [column.program.splat(column.scalar((length - 1).at_most(t) * stride)) for t in STEPS]


def _matrices(variant: Variant) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Outputs from inputs and from the state; the state from inputs and from itself."""
    at, stages = Entries(variant.size), range(variant.size)
    return (
        {(t, u): at.within(t, u) for t, u in product(STEPS, STEPS) if u <= t},
        {pair: at.read(*pair) for pair in product(STEPS, stages)},
        {pair: at.inject(*pair) for pair in product(stages, STEPS)},
        {pair: at.change(*pair) for pair in variant.coupled()},
    )


def _chunk(
    program: Program, variant: Variant, weights: Array, x: list[Value], state: Array, kept: Value
) -> tuple[list[Value], list[Value]]:
    """The outputs of one chunk for one feature, and the state that it found. Updates the state."""
    held = [state[s * BLOCK] for s in range(variant.size)]
    before = [program.cast(value, program.vector.element) for value in held]
    within, read, inject, change = _matrices(variant)
    if variant.backward:
        within, read, inject, change = (
            {(column, row): entry for (row, column), entry in matrix.items()}
            for matrix in (within, inject, read, change)
        )

    def terms(matrix: Matrix, row: int, vector: list[Value]) -> Iterable[Value]:
        for column, value in enumerate(vector):
            if (row, column) in matrix:
                yield weights[matrix[row, column] * BLOCK] * value

    kept = program.cast(kept, state.element)
    for s, old in enumerate(held):
        step = reduce(add, terms(change, s, before), reduce(add, terms(inject, s, x)))
        state[s * BLOCK] = old * kept + program.cast(step, state.element)
    y = [reduce(add, terms(read, t, before), reduce(add, terms(within, t, x))) for t in STEPS]
    return y, before


def _add_outer_products(
    variant: Variant, sums: Array, pulls: Iterable[list[Value]], sources: Iterable[list[Value]]
) -> None:
    """The gradient of a weight is that of what it writes to, times what it reads."""
    for matrix, (left, right) in zip(_matrices(variant), product(pulls, sources), strict=True):
        for (row, column), entry in matrix.items():
            sums[entry * BLOCK] = left[row] * right[column] + sums[entry * BLOCK]


class _Tile(NamedTuple):
    """One chunk of one feature in `[B,T,N,L]`. At the tensor's edges it is cut short."""

    program: Program
    corner: Array
    stride: Value
    length: Value
    width: Value

    def _rows(self) -> Iterable[tuple[int, Array, Value | None]]:
        """Each step, where it lies and how many lanes it has: for a short tile and a whole one."""
        for short in self.program.either(
            (self.length * self.width).below(CHUNK * self.program.lanes)
        ):
            for t in STEPS:
                lanes = self.width * self.length.below(t + 1).equals(0) if short else None
                yield t, self.corner + self.stride * t, lanes

    def store(self, values: list[Value]) -> None:
        for t, row, lanes in self._rows():
            row.store(values[t], lanes)

    def load(self, scratch: Array) -> list[Value]:
        for t, row, lanes in self._rows():
            scratch[t * BLOCK] = row.load(lanes)
        return [scratch[t * BLOCK] for t in STEPS]
