"""The mixer's scan as machine code for this CPU: the plain recurrence of `chunked`.

A task is one head of one row. For a few steps at a time, a tile of the state stays in registers,
so no state of any step is ever written. The backward pass runs the recurrence again for the
gradients of what reads the state, and in reverse for those of what writes it.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add

import torch

from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value
from laplace_nn.ops.mixer.compiled import TILE

_STEPS = 8
_REGISTERS = 12  # for the state, of the 16 that AVX2 has

Vectors = list[Value]  # TILE numbers
Tile = dict[int, Vectors]  # by rate


class _Scan:
    """The arguments, the loops and the arithmetic that the passes share."""

    def __init__(self, rates: int) -> None:
        self.program = program = Program(torch.float32, TILE)
        self.rates, self.columns = rates, range(0, TILE, program.lanes)
        self.rows, self.steps, self.heads, self.key_size, self.value_size = (
            program.integer() for _ in range(5)
        )
        self.kept_strides = program.integer(), program.integer()  # 0 where rows or steps are alike
        self.kept, self.state, self.queries, self.keys, self.values, self.weights = self.arrays(6)
        # A block's numbers are copied here, where their addresses take no registers.
        self.block_kept, self.block_weights = (program.scratch(_STEPS * rates) for _ in range(2))
        self.block_queries, self.block_keys = (program.scratch(_STEPS) for _ in range(2))

    def arrays(self, count: int) -> list[Array]:
        return [self.program.array(torch.float32) for _ in range(count)]

    def places(self, array: Array, size: Value | int) -> list[Array]:
        """Where this head is in a tensor `[B,T,H,size]`, at each step of the block."""
        step = self.task // self.heads * self.steps + self.first
        start = array + (step * self.heads + self.task % self.heads) * size
        return [start + self.heads * size * t for t in range(self.count)]

    def blocks(self, task: Value, reverse: bool = False) -> Iterator[range]:
        """Loop over whole blocks of steps, and then over single ones."""
        self.task, rest = task, self.steps % _STEPS
        by_row, by_step = self.kept_strides
        for count, total, done in ((_STEPS, self.steps - rest, 0), (1, rest, self.steps - rest)):
            with self.program.loop(total, count) as index:
                first, self.count = index + done, count
                self.first = self.steps - first - count if reverse else first
                for t, weights in enumerate(self.places(self.weights, self.rates)):
                    kept = self.kept + (task // self.heads * by_row + (self.first + t) * by_step)
                    for rate in range(self.rates):
                        self.block_kept[t * self.rates + rate] = kept.scalar(rate)
                        self.block_weights[t * self.rates + rate] = weights.scalar(rate)
                yield range(count)

    def each_key(self) -> Iterator[Value]:
        """Loop over the keys' features."""
        sources = [self.places(array, self.key_size) for array in (self.queries, self.keys)]
        with self.program.loop(self.key_size) as key:
            for t, (queries, keys) in enumerate(zip(*sources, strict=True)):
                self.block_queries[t], self.block_keys[t] = queries.scalar(key), keys.scalar(key)
            yield key

    def tiles(self, state: Array, key: Value) -> Iterator[tuple[Value, Tile]]:
        """Loop over the tiles of one key, with their places among the values, and store them."""
        groups = -(-self.rates * len(self.columns) // _REGISTERS)
        start = state + (self.task * self.key_size + key) * self.rates * self.value_size
        for group in range(groups):
            with self.program.loop(self.value_size, TILE) as place:
                homes = {
                    rate: start + (self.value_size * rate + place)
                    for rate in range(group, self.rates, groups)
                }
                tile = {rate: self.load(home) for rate, home in homes.items()}
                yield place, tile
                for rate, home in homes.items():
                    self.store(home, tile[rate])

    def load(self, array: Array) -> Vectors:
        return [array[column] for column in self.columns]

    def store(self, array: Array, vectors: Vectors) -> None:
        for column, vector in zip(self.columns, vectors, strict=True):
            array[column] = vector

    def scaled(
        self, vectors: Vectors, numbers: Array, index: int, onto: Vectors | None = None
    ) -> Vectors:
        """`vectors * numbers[index] + onto`."""
        factor = self.program.splat(numbers.scalar(index))
        products = [vector * factor for vector in vectors]
        return products if onto is None else list(map(add, products, onto))

    def advance(self, tile: Tile, t: int, values: Array) -> Vectors:
        """Take step `t` of the block. Returns the weighted sum over the tile's rates."""
        new = self.scaled(self.load(values), self.block_keys, t)
        read: Vectors = []
        for rate in tile:
            tile[rate] = self.scaled(tile[rate], self.block_kept, t * self.rates + rate, new)
        for rate in tile:
            read = self.scaled(tile[rate], self.block_weights, t * self.rates + rate, read or None)
        return read


class _Dots:
    """Dot products, which are summed in vectors and across lanes only at the end."""

    def __init__(self, program: Program, count: int) -> None:
        self.program, self.sums = program, program.scratch(count * program.lanes)

    def clear(self, count: int) -> None:
        for index in range(count):
            self.sums[index * self.program.lanes] = self.program.splat(0)

    def add(self, index: int, left: Vectors, right: Vectors) -> None:
        slot = index * self.program.lanes
        products = (a * b for a, b in zip(left, right, strict=True))
        self.sums[slot] = reduce(add, products, self.sums[slot])

    def total(self, index: int) -> Value:
        return self.program.total(self.sums[index * self.program.lanes])


def compile_kernel(rates: int, backward: bool) -> Compiled:
    """The arguments are those of `_Scan`, and then those of `_forward` or `_backward`."""
    scan = _Scan(rates)
    (_backward if backward else _forward)(scan)
    return scan.program.compile()


def _forward(scan: _Scan) -> None:
    """Adds to the output, which starts as zeros, and moves the state on in place."""
    (output,) = scan.arrays(1)
    with scan.program.tasks(scan.rows * scan.heads) as task:
        for steps in scan.blocks(task):
            values, y = (scan.places(array, scan.value_size) for array in (scan.values, output))
            for key in scan.each_key():
                for place, tile in scan.tiles(scan.state, key):
                    for t in steps:
                        read, target = scan.advance(tile, t, values[t] + place), y[t] + place
                        total = scan.scaled(read, scan.block_queries, t, scan.load(target))
                        scan.store(target, total)


def _backward(scan: _Scan) -> None:
    """Spoils the state, which is the initial one. The gradient of the final state becomes that of
    the initial one, and the gradient of the values starts as zeros."""
    d_y, d_state, d_queries, d_keys, d_values, d_weights = scan.arrays(6)
    by_step, by_rate = _Dots(scan.program, _STEPS), _Dots(scan.program, _STEPS * scan.rates)
    with scan.program.tasks(scan.rows * scan.heads) as task:
        _reading_gradients(scan, task, by_step, by_rate, d_y, d_queries, d_weights)
        _writing_gradients(scan, task, by_step, d_y, d_state, d_keys, d_values)


def _reading_gradients(
    scan: _Scan,
    task: Value,
    by_step: _Dots,
    by_rate: _Dots,
    d_y: Array,
    d_queries: Array,
    d_weights: Array,
) -> None:
    for steps in scan.blocks(task):
        values, slopes = (scan.places(array, scan.value_size) for array in (scan.values, d_y))
        by_rate.clear(len(steps) * scan.rates)
        for key in scan.each_key():
            by_step.clear(len(steps))
            for place, tile in scan.tiles(scan.state, key):
                for t in steps:
                    read = scan.advance(tile, t, values[t] + place)
                    by_step.add(t, read, scan.load(slopes[t] + place))
                    asked = scan.scaled(scan.load(slopes[t] + place), scan.block_queries, t)
                    for rate in tile:
                        by_rate.add(t * scan.rates + rate, tile[rate], asked)
            for t, target in enumerate(scan.places(d_queries, scan.key_size)):
                target[key] = by_step.total(t)
        for t, target in enumerate(scan.places(d_weights, scan.rates)):
            for rate in range(scan.rates):
                target[rate] = by_rate.total(t * scan.rates + rate)


def _writing_gradients(
    scan: _Scan,
    task: Value,
    by_step: _Dots,
    d_y: Array,
    d_state: Array,
    d_keys: Array,
    d_values: Array,
) -> None:
    for steps in scan.blocks(task, reverse=True):
        values, slopes, targets = (
            scan.places(array, scan.value_size) for array in (scan.values, d_y, d_values)
        )
        for key in scan.each_key():
            by_step.clear(len(steps))
            for place, tile in scan.tiles(d_state, key):
                for t in reversed(steps):
                    asked = scan.scaled(scan.load(slopes[t] + place), scan.block_queries, t)
                    for rate in tile:
                        index = t * scan.rates + rate
                        tile[rate] = scan.scaled(asked, scan.block_weights, index, tile[rate])
                    total = [reduce(add, column) for column in zip(*tile.values(), strict=True)]
                    by_step.add(t, total, scan.load(values[t] + place))
                    target = targets[t] + place
                    scan.store(target, scan.scaled(total, scan.block_keys, t, scan.load(target)))
                    for rate in tile:
                        tile[rate] = scan.scaled(tile[rate], scan.block_kept, t * scan.rates + rate)
            for t, target in enumerate(scan.places(d_keys, scan.key_size)):
                target[key] = by_step.total(t)
