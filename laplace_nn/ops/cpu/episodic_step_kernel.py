"""One step of an `EpisodicBlock`'s stream, from its projections to its answer, as one program."""

import math

from laplace_nn.ops.cpu.layout import BLOCK, Variant
from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value
from laplace_nn.ops.cpu.step_kernel import Unit


def compile_kernel(working: Variant, episodic: Variant, size: int, packed: bool) -> Compiled:
    """For heads of `size`. A task is one head of one batch row; `step.py` gives the arguments.

    If `packed`, the answer also goes to the end of the row's next working memory.
    """
    dtype, area = episodic.dtype, size * size
    program = Program(dtype, BLOCK)
    jobs, heads, row_length, working_units, units = (program.integer() for _ in range(5))
    working_table, table, mix, present, log_widths, positions = (
        program.array(dtype) for _ in range(6)
    )
    queries, keys, values, centres, answers, room = (program.array(dtype) for _ in range(6))
    recent, next_recent = (program.array(working.state_dtype) for _ in range(2))
    synapses, next_synapses = (program.array(episodic.state_dtype) for _ in range(2))

    with program.tasks(jobs) as job:
        head, row = job % heads, job // heads * row_length
        products = room + job * (units + 2 * area)
        chosen, pointer = products + area, products + 2 * area
        # 1. Each key's working memory, its context, and the products with the values.
        with program.loop(size) as k:
            key = keys.scalar(job * size + k)
            with program.summing(working_units, [key * present.scalar(head)]) as (unit, context):
                first = row + ((head * size + k) * working_units + unit) * working.size
                held = [recent.scalar(first + s) for s in range(working.size)]
                y, after = Unit(program, working, working_table, working_units, unit).step(
                    key, held
                )
                for s, value in enumerate(after):
                    next_recent[first + s] = value
                context[0] += y * mix.scalar(head * working_units + unit)
            with program.loop(size) as d:
                products[k * size + d] = context[0] * values.scalar(job * size + d)
                chosen[k * size + d] = program.number(0)
        # 2. The synapses, `[L,S,all features]`, and the pointer's mix of their timeline.
        total = _gaussian(pointer, positions, units, centres.scalar(job), log_widths.scalar(head))
        with program.loop(units) as unit, program.loop(area, program.lanes) as at:
            weight = program.splat(pointer.scalar(unit))
            for lanes in program.lanes_of((at * -1 + area).at_most(program.lanes)):
                stages = (unit * episodic.size + s for s in range(episodic.size))
                places = [(stage * jobs + job) * area + at for stage in stages]
                held = [(synapses + place).load(lanes) for place in places]
                x = (products + at).load(lanes)
                y, after = Unit(program, episodic, table, units, unit).step(x, held)
                for place, value in zip(places, after, strict=True):
                    (next_synapses + place).store(value, lanes)
                (chosen + at).store((chosen + at).load(lanes) + weight * y, lanes)
        # 3. The query's match with that.
        with program.loop(size) as d:
            with program.summing(size, [program.number(0)]) as (k, match):
                match[0] += queries.scalar(job * size + k) * chosen.scalar(k * size + d)
            answers[job * size + d] = answer = match[0] / (total * math.sqrt(size))
            if packed:
                place = row + row_length - (heads - head) * size + d
                next_recent[place] = program.cast(answer, next_recent.element)
    return program.compile()


def _gaussian(
    weights: Array, positions: Array, count: Value, centre: Value, log_width: Value
) -> Value:
    """Fill in `EpisodicBlock.pointers` up to a factor, and return their sum."""
    program = weights.program
    width = program.exp(log_width)
    with program.summing(count, [program.number(math.inf)]) as (unit, nearest):
        distance = (positions.scalar(unit) - centre) / width
        weights[unit] = squared = distance * distance
        nearest[0] = program.least(nearest[0], squared)
    with program.summing(count, [program.number(0)]) as (unit, total):
        weights[unit] = weight = program.exp((nearest[0] - weights.scalar(unit)) * 0.5)
        total[0] += weight
    return total[0]
