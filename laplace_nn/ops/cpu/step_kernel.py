"""One step of a stream as a vector program: one feature in each lane."""

from laplace_nn.ops.cpu.layout import BLOCK, Columns, Variant
from laplace_nn.ops.cpu.program import Compiled, Program


def compile_kernel(variant: Variant) -> Compiled:
    """The weights are a `lag_table`, and the states `[L,S,features]`."""
    dtype, size, column = variant.dtype, variant.size, Columns(variant.size)
    program = Program(dtype, BLOCK)
    features, units = program.integer(), program.integer()
    table, inputs, outputs = (program.array(dtype) for _ in range(3))
    old, new = (program.array(variant.state_dtype) for _ in range(2))
    spare = program.scratch(BLOCK)
    with program.tasks(units) as unit, program.loop(features, program.lanes) as first:
        now, next_ = (table + (units * (1 + lag) + unit) * column.total for lag in (0, 1))
        width = (features - first).at_most(program.lanes)
        for short in program.either(width.below(program.lanes)):
            lanes = width if short else None
            places = [(unit * size + s) * features + first for s in range(size)]
            x, held = (inputs + first).load(lanes), [(old + at).load(lanes) for at in places]
            before = [program.cast(value, program.vector.element) for value in held]
            y = program.splat(now.scalar(column.kernel)) * x
            steps = [program.splat(now.scalar(column.impulse(s))) * x for s in range(size)]
            for s, other in variant.coupled():
                steps[s] += program.splat(next_.scalar(column.change(s, other))) * before[other]
            for s, at in enumerate(places):
                y += program.splat(next_.scalar(column.readout(s))) * before[s]
                (new + at).store(held[s] + program.cast(steps[s], new.element), lanes)
            spare[0] = y
            with program.loop(width) as index:
                outputs[(first + index) * units + unit] = spare.scalar(index)
    return program.compile()
