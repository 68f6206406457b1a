"""The search for patterns as machine code for this CPU.

Forward, the responses at all places stay in registers, and only the best one and its place are
written. Backward, only that place has a gradient, so the work shrinks by the number of places.
"""

import torch

from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value
from laplace_nn.ops.patterns.layout import ROWS, WIDTH, Sizes, whole

_PLACES = 12  # at a time; each takes a register for each vector of patterns


def compile_kernel(sizes: Sizes, backward: bool) -> Compiled:
    """Each task takes `share` rows. `search.py` gives the arguments."""
    program = Program(torch.float32, WIDTH)
    rows, share = program.integer(), program.integer()
    room, *arrays = (program.array(torch.float32) for _ in range(7 if backward else 6))
    with program.tasks((rows + share - 1) // share) as task:
        first, room = task * share, room + task * sizes.room
        count = (rows - first).at_most(share)
        if backward:
            _backward(program, sizes, room, task, first, count, *arrays)
        else:
            with program.loop(count) as row:
                _forward(program, sizes, room, first + row, *arrays)
    return program.compile()


def _forward(
    program: Program,
    sizes: Sizes,
    room: Array,
    row: Value,
    timelines: Array,  # [rows,features,columns]
    filters: Array,  # [features,taps,patterns]
    weights: Array,  # [places,patterns]
    responses: Array,  # [rows,patterns]
    places: Array,  # the same
) -> None:
    size, lanes = sizes.features * sizes.columns, program.lanes
    units = timelines + row * size
    if sizes.differences:  # each feature's last one is never read
        with program.loop(size - 1, lanes) as at:
            for width in program.lanes_of(at * -1 + (size - 1)):
                (room + at).store((units + at).load(width) - (units + at + 1).load(width), width)
        units = room
    # Only AVX-512 has the registers for two vectors.
    vectors = range(0, lanes * (2 if lanes == 16 and sizes.patterns % 32 == 0 else 1), lanes)
    tiles = -(-sizes.places // _PLACES)
    tile = -(-sizes.places // tiles)
    lowest = [program.splat(value) for _ in vectors for value in (float("-inf"), 0, 0)]
    with program.loop(sizes.patterns, vectors.stop) as pattern:
        with program.summing(tiles, lowest) as (index, best):
            start = (index * tile).at_most(sizes.places - tile)  # the last may overlap
            found = _convolve(program, sizes, units + start, filters + pattern, tile, vectors)
            for (place, vector), response in found.items():
                score, own = response, slice(3 * vector // lanes, 3 * vector // lanes + 3)
                if sizes.weighted:
                    score *= weights[(start + place) * sizes.patterns + pattern + vector]
                better = program.exceeds(score, best[own][0])
                new = score, response, program.splat(program.as_float(start + place))
                best[own] = [
                    program.blend(better, *pair) for pair in zip(new, best[own], strict=True)
                ]
        for vector in vectors:
            at = row * sizes.patterns + pattern + vector
            responses[at], places[at] = best[3 * vector // lanes + 1 :][:2]


def _convolve(
    program: Program, sizes: Sizes, units: Array, filters: Array, count: int, vectors: range
) -> dict[tuple[int, int], Value]:
    """The responses at `count` places, for each vector of patterns."""
    keys = [(place, vector) for place in range(count) for vector in vectors]
    with program.summing(sizes.features, [program.splat(0)] * len(keys)) as (feature, sums):
        for tap in range(sizes.taps):
            own = filters + (feature * sizes.taps + tap) * sizes.patterns
            taps = {vector: own[vector] for vector in vectors}
            reading = units + (feature * sizes.columns + tap * sizes.dilation)
            for index, (place, vector) in enumerate(keys):
                sums[index] = taps[vector] * program.splat(reading.scalar(place)) + sums[index]
    return dict(zip(keys, sums, strict=True))


def _backward(
    program: Program,
    sizes: Sizes,
    room: Array,  # zeros
    task: Value,
    first: Value,
    count: Value,
    timelines: Array,
    filters: Array,  # [patterns,taps,whole features]
    pulls: Array,  # [rows,patterns]
    places: Array,
    d_timelines: Array,
    d_filters: Array,  # zeros, as `filters` for each task
) -> None:
    width, size = whole(sizes.features), sizes.features * sizes.columns
    d_filters += task * (sizes.patterns * sizes.taps * width)
    # Here the features come last, so that a filter at any place reads whole vectors.
    sheet = sizes.columns * width
    units, d_units = room, room + ROWS * sheet
    with program.loop(count, ROWS) as done:
        start, length = first + done, (count - done).at_most(ROWS)
        with program.loop(length) as row, program.loop(sizes.features) as feature:
            source = timelines + ((start + row) * size + feature * sizes.columns)
            target, values = units + (row * sheet + feature), range(sizes.columns)
            read = [source.scalar(column) for column in values]
            for unit in range(sizes.units):
                target[unit * width] = (
                    read[unit] - read[unit + 1] if sizes.differences else read[unit]
                )
        for short in program.either(length.below(ROWS)):
            with program.loop(length if short else 1) as row:
                rows = [row + each for each in range(1 if short else ROWS)]
                at = [(each, (start + each) * sizes.patterns) for each in rows]
                given = [(each * sheet, pulls + own, places + own) for each, own in at]
                _pull(program, sizes, given, units, filters, d_filters)
        with program.loop(length) as row, program.loop(sizes.features) as feature:
            source = d_units + (row * sheet + feature)
            target = d_timelines + ((start + row) * size + feature * sizes.columns)
            read = [source.scalar(unit * width) for unit in range(sizes.columns)]
            for column, slope in enumerate(read):
                target[column] = slope - read[column - 1] if sizes.differences and column else slope
        with program.loop(length * sheet, program.lanes) as place:
            d_units[place] = program.splat(0)


def _pull(
    program: Program,
    sizes: Sizes,
    rows: list[tuple[Value, Array, Array]],
    units: Array,
    filters: Array,
    d_filters: Array,
) -> None:
    """Add the gradients of some rows: each is its sheet's offset, its pulls and its places."""
    width = whole(sizes.features)
    to_gradient = ROWS * sizes.columns * width
    with program.loop(sizes.patterns) as pattern:
        windows = [
            (
                units + (sheet + program.as_integer(places.scalar(pattern)) * width),
                program.splat(pulls.scalar(pattern)),
            )
            for sheet, pulls, places in rows
        ]
        with program.loop(sizes.taps) as tap, program.loop(width, program.lanes) as feature:
            own, at = (pattern * sizes.taps + tap) * width + feature, tap * (sizes.dilation * width)
            weight, slope = filters[own], d_filters[own]
            for window, pull in windows:
                here = window + (at + feature)
                slope = here[0] * pull + slope
                here[to_gradient] = weight * pull + here[to_gradient]
            d_filters[own] = slope
