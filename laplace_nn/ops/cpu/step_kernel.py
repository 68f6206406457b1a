"""One step of a stream as a vector program: one feature in each lane."""

from laplace_nn.ops.cpu.layout import BLOCK, Columns, Variant
from laplace_nn.ops.cpu.program import Compiled, Program, Value


def compile_kernel(variant: Variant) -> Compiled:
    """The weights are a `lag_table`, and the states `[L,S,features]`."""
    program = Program(variant.dtype, BLOCK)
    features, units = program.integer(), program.integer()
    table, inputs, outputs = (program.array(variant.dtype) for _ in range(3))
    old, new = (program.array(variant.state_dtype) for _ in range(2))
    spare, column = program.scratch(BLOCK), Columns(variant.size)

    def step(unit: Value, x: Value, held: list[Value]) -> tuple[Value, list[Value]]:
        """One unit's output and its next state."""

        def weight(lag: int, entry: int) -> Value:
            return program.splat(table.scalar((units * (1 + lag) + unit) * column.total + entry))

        before = [program.cast(value, table.element) for value in held]
        y = weight(0, column.kernel) * x
        steps = [weight(0, column.impulse(s)) * x for s in range(len(held))]
        for s, other in variant.coupled():
            steps[s] += weight(1, column.change(s, other)) * before[other]
        for s, value in enumerate(before):
            y += weight(1, column.readout(s)) * value
        wide = program.element(variant.state_dtype)
        return y, [was + program.cast(by, wide) for was, by in zip(held, steps, strict=True)]

    with program.tasks(units) as unit, program.loop(features, program.lanes) as first:
        width = (features - first).at_most(program.lanes)
        for lanes in program.lanes_of(width):
            places = [(unit * variant.size + s) * features + first for s in range(variant.size)]
            x, held = (inputs + first).load(lanes), [(old + at).load(lanes) for at in places]
            spare[0], after = step(unit, x, held)
            for at, value in zip(places, after, strict=True):
                (new + at).store(value, lanes)
            with program.loop(program.lanes if lanes is None else width) as index:
                outputs[(first + index) * units + unit] = spare.scalar(index)
    return program.compile()
