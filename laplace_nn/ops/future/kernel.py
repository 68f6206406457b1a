"""The model's rules, an event at a time, as a vector program. `loop.py` gives the arguments.

A slab is the W cells of N symbols, `[W,N]`, padded to whole vectors. A row's future lies on one
long axis of time, so that nothing moves as time passes: a step only looks at a later slab of it.
"""

import torch

from laplace_nn.ops.cpu.layout import BLOCK
from laplace_nn.ops.cpu.program import Array, Compiled, Program, Value


def compile_kernel(dtype: torch.dtype, fades: bool) -> Compiled:
    """With `fades`, a source fades by the presentations in other rows."""
    program = Program(dtype, BLOCK)
    sets, steps, count, slab, spectrum, learning, copies = (program.integer() for _ in range(7))
    bounds, erased, windows = (program.array(torch.int64) for _ in range(3))  # by step
    futures, weights, targets, firsts, lasts, moments = (
        program.array(torch.int64) for _ in range(6)
    )
    amounts, keeps, shares = (program.array(dtype) for _ in range(3))  # all nine by event
    places, symbols = (program.array(torch.int64) for _ in range(2))  # by source
    traces, gains, gain = (program.array(dtype) for _ in range(3))
    faded, others = (program.array(torch.float64) for _ in range(2))
    due, lags, outcomes, priors, after = (program.array(dtype) for _ in range(5))
    stride = sets * count * slab  # from one rho to the next

    def add(total: Array, term: Array, factor: Value) -> None:
        scale = program.splat(factor)
        with program.loop(slab, program.lanes) as i:
            total[i] = total[i] + term[i] * scale

    with program.tasks(sets) as group, program.loop(steps) as step:
        now = group * steps + step
        start = bounds.scalar(now)
        events = bounds.scalar(now + 1) - start
        with program.loop(erased.scalar(now) * count * slab, program.lanes) as i:
            lags[group * count * slab + i] = program.splat(0)

        with program.loop(events) as offset, program.loop(spectrum) as rho:  # note (Eq. 16)
            event = start + offset
            expected = priors + (rho * stride + weights.scalar(event))
            add(expected, due + futures.scalar(event), shares.scalar(event * spectrum + rho))

        with program.loop(events) as offset:  # predict (Eq. 14, 15)
            event = start + offset
            add(due + futures.scalar(event), lags + weights.scalar(event), amounts.scalar(event))

        with program.loop(events * learning) as offset:  # forget (Eq. 9)
            held = lags + weights.scalar(start + offset)
            keep = program.splat(keeps.scalar(start + offset))
            with program.loop(slab, program.lanes) as i:
                held[i] = held[i] * keep

        with program.loop(events * learning) as offset:  # learn (Eq. 10)
            event = start + offset
            first, target, amount = (
                firsts.scalar(event),
                targets.scalar(event),
                amounts.scalar(event),
            )
            with program.loop(lasts.scalar(event) - first) as earlier:
                source = first + earlier
                place, symbol = target + places.scalar(source), symbols.scalar(source)
                pair = amount * traces.scalar(source)
                if fades:
                    exponent = others.scalar(moments.scalar(event) + symbol) - faded.scalar(source)
                    pair = pair * program.cast(program.exp(exponent), program.vector.element)
                lags[place] = lags.scalar(place) + pair * gain.scalar(0)
                with program.loop(spectrum) as rho:
                    weight = gains.scalar((now * count + symbol) * spectrum + rho)
                    entry = outcomes + (rho * stride + place)
                    entry[0] = entry.scalar(0) + pair * weight

        with program.loop(copies) as copy:  # one for each row of the set
            index = (group * copies + copy) * steps + step
            window, output = due + windows.scalar(index), after + index * slab
            with program.loop(slab, program.lanes) as i:
                output[i] = window[i]
    return program.compile()
