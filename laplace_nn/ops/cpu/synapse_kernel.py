"""The synapses' part of `pointer.py` as a vector program: read them and write to them, by chunks.

In torch the products of keys and values would pass through memory a dozen times. Here those of
one key feature stay in the first cache. A job is one head of one batch row, whose synapses are
`[D keys,D values,R]`: R state variables, padded to whole vectors.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import torch

from laplace_nn.ops.cpu.layout import BLOCK, SHEETS
from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value, vector_bytes


class _Matrix:
    """Rows of `width` floats. `matrix[row, column]` is the vector that starts there."""

    def __init__(
        self, array: Array, width: int, stride: Value | None = None, band: int | None = None
    ) -> None:
        self.array, self.width, self.stride = array, width, stride or width
        self.band = band  # if it is square: how far from the diagonal it is not zero

    def __getitem__(self, at: tuple[Value, Value]) -> Value:
        return self.array[at[0] * self.stride + at[1]]

    def __setitem__(self, at: tuple[Value, Value], value: Value) -> None:
        self.array[at[0] * self.stride + at[1]] = value

    def entry(self, row: Value, column: Value) -> Value:
        return self.array.scalar(row * self.stride + column)


# A matrix product: the left factor's entries, the right factor, and the length of the sum.
Term = tuple[Callable[[Value, Value], Value], _Matrix, Value | int]


def _multiply(program: Program, rows: int, terms: list[Term]) -> Iterator[tuple[Value, ...]]:
    """The row, the column and the value of each vector in a sum of matrix products."""
    lanes, vectors = program.lanes, terms[0][1].width // program.lanes
    registers = 32 if vector_bytes() == 64 else 16
    tiles = (
        (high, wide)
        for high, wide in product(range(1, registers), range(1, vectors + 1))
        if not rows % high and (high + 1) * wide < registers
    )
    high, wide = max(tiles, key=lambda tile: tile[0] * tile[1] / sum(tile))  # work for each load
    whole = vectors // wide * wide
    for start, stop, across in [(0, whole, wide), (whole, vectors, vectors - whole)]:
        if not across:
            continue
        # The right factor's columns are the outer loop, so that they stay in the first cache.
        with program.loop(stop - start, across) as left, program.loop(rows, high) as top:
            columns = [(left + (start + j)) * lanes for j in range(across)]
            places = list(product([top + i for i in range(high)], columns))
            sums = [program.splat(0)] * len(places)
            for entry, right, length in terms:
                depth = length
                first = top * 0
                if right.band is not None:
                    depth = min(right.width, across * lanes + 2 * right.band)
                    first = columns[0] - columns[0].at_most(right.band)
                    first = first.at_most(right.width - depth)
                with program.summing(depth, sums) as (count, sums):
                    inner = first + count
                    factors = [right[inner, column] for column in columns]
                    for i in range(high):
                        scale = program.splat(entry(top + i, inner))
                        for j, factor in enumerate(factors):
                            sums[i * across + j] += scale * factor
            for place, total in zip(places, sums, strict=True):
                yield *place, total


def compile_kernel(
    dtype: torch.dtype, size: int, variables: int, group: int, longest: int, backward: bool
) -> Compiled:
    """For heads of `size`, R = `variables` in groups of `group`, and chunks of up to `longest`.

    `synapses.py` gives the arguments.
    """
    program, area = Program(dtype, BLOCK), size * size * variables
    batch, chunks, length, heads, rows_apart, empty, final, tasks = (
        program.integer() for _ in range(8)
    )
    injects, changes, kept, history, states, room = (program.array(dtype) for _ in range(6))
    # [B,chunks,length,H,...]: queries, keys, values, read-outs, answers, and four gradients.
    arrays = [program.array(dtype) for _ in range(9 if backward else 5)]
    widths = [size, size, size, variables, size, size, size, size, variables]

    with (
        program.tasks(tasks) as task,
        program.loop(batch * heads - task, tasks) as turn,
        program.loop(chunks) as count,
    ):
        job, chunk = task + turn, chunks - 1 - count if backward else count
        first = (job // heads * chunks + chunk) * length * heads + job % heads
        own = job // heads * rows_apart + chunk
        sheet = max(size, variables) * max(size, longest)
        sheets = [room + (task * SHEETS + index) * sheet for index in range(SHEETS)]
        by_step = [
            _Matrix(array + first * width, width, heads * width)
            for array, width in zip(arrays, widths, strict=False)
        ]
        by_lane = [_Matrix(array, longest) for array in sheets[:-1]]
        inject = _Matrix(injects + own * length * variables, variables)
        change = _Matrix(changes + own * variables * variables, variables, band=group - 1)
        keep = program.splat(kept.scalar(own))
        work = _Chunk._make([program, length, size, *by_lane, inject, change, keep])
        pairs = list(zip(by_step, by_lane, strict=False))
        given, results = (pairs[:5], pairs[5:]) if backward else (pairs[:4], pairs[4:])
        for source, target in given + ([(work.inject, work.inject_by_lane)] if backward else []):
            with program.loop(length) as t, program.loop(source.width) as i:
                target[i, t] = source.entry(t, i)
        for target, source in results:
            with program.loop(target.width * longest, program.lanes) as at:
                source.array[at] = program.splat(0)

        reads, writes = chunk | empty.equals(0), (chunk + 1).differs(chunks) | final
        with program.loop(size) as key:
            part = key * (size * variables)
            state = _Matrix(states + (job * area + part), variables)
            before = _Matrix(history + ((job * chunks + chunk) * area + part), variables)
            old = _Matrix(sheets[-1], variables) if backward else before
            with program.loop(size * variables, program.lanes) as at:
                old.array[at] = state.array[at]
            if backward:  # the state and the answers are now gradients, and `change` transposed
                with program.when(writes):
                    work.unwrite(key, old)
                with program.when(reads):
                    work.unread(key, before)
                    work.write(key, old, state, work.queries, work.answers, by_step[3])
            else:
                with program.when(reads):
                    work.read(key, before)
                with program.when(writes):
                    work.write(key, before, state, work.keys, work.values, work.inject)
        for target, source in results:
            with program.loop(length) as t, program.loop(target.width) as i:
                target[t, i] = source.entry(i, t)
    return program.compile(optimise=True)


class _Chunk(NamedTuple):
    """One head's chunk. Up to `inject_by_lane`, the matrices have a step in each lane.

    Its methods work on the synapses `[D values,R]` of one `key` feature.
    """

    program: Program
    length: Value
    size: int
    queries: _Matrix
    keys: _Matrix
    values: _Matrix
    readouts: _Matrix
    answers: _Matrix
    query_slopes: _Matrix
    key_slopes: _Matrix
    value_slopes: _Matrix
    readout_slopes: _Matrix
    products: _Matrix
    inject_by_lane: _Matrix
    inject: _Matrix  # [length,R]
    change: _Matrix  # [R before,R after]
    kept: Value

    def read(self, key: Value, state: _Matrix) -> None:
        terms: list[Term] = [(state.entry, self.readouts, state.width)]
        for d, t, chosen in _multiply(self.program, self.size, terms):
            self.answers[d, t] += self.queries[key, t] * chosen

    def write(
        self, key: Value, old: _Matrix, new: _Matrix, left: _Matrix, right: _Matrix, by: _Matrix
    ) -> None:
        """Let the chunk's time pass, and add the products of `left` and `right`, weighted `by`."""
        program, products = self.program, self.products
        with program.loop(self.size) as d, program.loop(products.width, program.lanes) as t:
            products[d, t] = left[key, t] * right[d, t]
        terms: list[Term] = [(products.entry, by, self.length), (old.entry, self.change, old.width)]
        for d, i, step in _multiply(program, self.size, terms):
            new[d, i] = old[d, i] * self.kept + step

    def unread(self, key: Value, state: _Matrix) -> None:
        """The gradient of `read` in the queries and the read-outs."""
        terms: list[Term] = [(lambda i, d: state.entry(d, i), self.answers, self.size)]
        for i, t, pull in _multiply(self.program, state.width, terms):
            self.query_slopes[key, t] += pull * self.readouts[i, t]
            self.readout_slopes[i, t] += pull * self.queries[key, t]

    def unwrite(self, key: Value, slope: _Matrix) -> None:
        """The gradient of `write` in the keys and the values."""
        terms: list[Term] = [(slope.entry, self.inject_by_lane, slope.width)]
        for d, t, pull in _multiply(self.program, self.size, terms):
            self.key_slopes[key, t] += pull * self.values[d, t]
            self.value_slopes[d, t] += pull * self.keys[key, t]
