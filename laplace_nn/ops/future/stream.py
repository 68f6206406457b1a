"""Streams of any length: cut into chunks, and with their silences skipped where that is free."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.integrations.torch_internals import is_transformed
from laplace_nn.ops.cpu.machine import allocate
from laplace_nn.ops.future import cells, lists, loop
from laplace_nn.ops.future.dense import Dense
from laplace_nn.ops.future.model import Chunk, Model, State, Steps
from laplace_nn.ops.future.table import Table
from laplace_nn.ops.inspection import is_symbolic, on_host
from laplace_nn.ops.irregular import ages

_BLOCK = 2**14  # steps that are searched for events at once
_CACHED = 2**20  # elements of a temporary that a CPU keeps close
_SHORT = 16  # steps


def may_read(*inputs: Tensor) -> bool:
    """Finding the events stalls no device, and no gradient is owed to the silent steps."""
    wanted = torch.is_grad_enabled() and any(value.requires_grad for value in inputs)
    return not wanted and on_host(*inputs) and not is_transformed(*inputs)


def chunk_length(model: Model, state: State) -> int:
    """For `Dense`, whose work within a chunk is quadratic, and between chunks serial: a CPU is
    fastest with short chunks, and an accelerator with long ones."""
    batch, depth, width, count = state.due.shape
    together = model.shared and model.learning
    if is_symbolic(batch):
        return 1 if together else _SHORT
    pairs, elements, longest = (2**17, 2**23, 128) if state.due.is_cpu else (2**25, 2**27, 1024)
    length = max(_SHORT, int(math.sqrt(pairs / (batch * max(width, count)))))
    if together:  # the steps of all rows meet
        length = int(length / math.sqrt(batch))
    per_step = batch * width * count * (1 if depth == 1 else len(model.rates) + 3)
    return max(1, min(length, longest, elements // per_step))


def write(model: Model, state: State, steps: Steps) -> State:
    """Only the final state."""
    model = model._replace(reading=False)
    if not _may_read(model, state, steps):
        return _last(_chunks(model, state, steps, False))
    state = lists.unpack(state)
    for block in _blocks(steps):
        events = _events(block, _needed(block, model.shared)) if block.x.shape[1] > 1 else block
        state = _last(_chunks(model, state, events, True))
    return lists.pack(state)


def scan(model: Model, state: State, steps: Steps) -> tuple[Tensor, State]:
    """`F+` after every step, `[B,T,N,L]`, and the final state."""
    if not _may_read(model, state, steps):
        parts, chunks = [], _chunks(model, state, steps, False)
        for chunk, state in chunks:  # noqa: B007
            parts.append(chunk.transform())
        return torch.cat(parts, 1).contiguous(), state
    y = allocate(*steps.x.shape, len(model.rates) - 1, dtype=steps.x.dtype)
    state, start = lists.unpack(state), 0
    for block in _blocks(steps):
        needed = _needed(block, model.shared)
        if 2 * needed.sum() < needed.numel() and not isinstance(state.lags, Table):
            state = _fill(y, start, model, state, block, needed)
            start += needed.shape[1]
            continue
        chunks = _chunks(model, state, block, True)
        for chunk, state in chunks:  # noqa: B007
            y[:, start : start + chunk.x.shape[1]] = chunk.transform()
            start += chunk.x.shape[1]
    return y, lists.pack(state)


def missed(model: Model, state: State, steps: Steps) -> Tensor:
    """The predictions that fall due in each step, less the events that meet them: `[B,T,N]`."""
    model, free = model._replace(recording=False), _may_read(model, state, steps)
    parts, state = [], lists.unpack(state)
    for part in steps.split(chunk_length(model, state)):
        start, chunks = 0, _chunks(model, state, part, free)
        for chunk, state in chunks:  # noqa: B007
            x, gaps, _ = part.part(start, start := start + chunk.x.shape[1])
            mass, distance = cells.contents(
                torch.cat([chunk.state.due[:, None], chunk.after()[:, :-1]], 1),
                torch.cat([chunk.state.phase, chunk.phase[:, :-1]], 1),
            )
            left = distance - gaps[:, :, None, None].to(distance)
            arrived = mass * ((distance > cells.ARRIVED) & (left <= cells.ARRIVED))
            punctual = left > -0.5
            unmet = ((arrived * punctual).sum(2) - x).clamp(min=0)
            parts.append(unmet + (arrived * ~punctual).sum(2))
    y = torch.cat(parts, 1)
    return y if steps.reset is None else y * ~steps.reset[..., None]


def dense_chunk(model: Model, state: State, steps: Steps) -> tuple[Tensor, State]:
    """`scan` as one chunk, with no branch on any size or value."""
    chunk = Dense(model, _remember(model, state, steps), steps)
    state = _finish(chunk, steps)
    return chunk.transform(), state


def _chunks(model: Model, state: State, steps: Steps, free: bool) -> Iterator[tuple[Chunk, State]]:
    """Each chunk, done in the fastest way that can take it, with the state after it. `free`
    allows the ways that read values."""
    state = _remember(model, state, steps)
    chunk: Chunk
    while isinstance(state.lags, Table):
        if lists.is_crowded(state):
            state = lists.in_full(lists.pack(state))
            break
        length = lists.chunk_length(model, state, steps.x)
        part, steps = steps.part(0, length), steps.part(length, steps.x.shape[1])
        chunk = lists.Listed(_unless_silent(model, part), state, part)
        yield chunk, (state := _finish(chunk, part))
        if not steps.x.shape[1]:
            return

    length, total = chunk_length(model, state), steps.x.shape[1]
    if free and total > length and loop.applies(model, state, steps):
        for part in steps.split(loop.chunk_length(state)):
            chunk = loop.Loop(model, state, part)
            yield chunk, (state := _finish(chunk, part))
        return
    for part in steps.split(length):
        chunk = Dense(_unless_silent(model, part) if free else model, state, part)
        yield chunk, (state := _finish(chunk, part))


def _unless_silent(model: Model, steps: Steps) -> Model:
    """Steps without an event teach nothing, so they need not touch the weights."""
    return model if steps.x.any() else model._replace(learning=False)


def _finish(chunk: Chunk, steps: Steps) -> State:
    """The state after a chunk. A row's own weights go with its sequence, even frozen ones."""
    state = chunk.advance()
    if chunk.model.learning or chunk.model.shared or steps.reset is None:
        return state
    ended = steps.reset.any(1)
    if isinstance(state.lags, Table):
        for table in state[4:]:
            table.erase(ended)
        return state
    return State(*state[:4], *(part * ~ended[:, None, None, None, None] for part in state[4:]))


def _last(chunks: Iterator[tuple[Chunk, State]]) -> State:
    for _, state in chunks:  # noqa: B007
        pass
    return state


def _remember(model: Model, state: State, steps: Steps) -> State:
    """`F-` after the steps (Eq. 8)."""
    if not model.recording:
        return state
    rates, (x, gaps, reset) = model.rates[1:], steps
    decays = (-ages(gaps)[..., None] * rates).exp()
    old = state.state * (-gaps.sum(1)[:, None, None] * rates).exp()
    if reset is not None:
        sequence = reset.cumsum(1)[..., None]
        decays, old = decays * (sequence == sequence[:, -1:]), old * (sequence[:, -1:] == 0)
    return state._replace(state=old + x.double().mT @ decays)


def _may_read(model: Model, state: State, steps: Steps) -> bool:
    return may_read(steps.x, steps.gaps, model.rates, *state)


def _blocks(steps: Steps) -> list[Steps]:
    batch, _, count = steps.x.shape
    return steps.split(min(_BLOCK, max(_CACHED // (batch * count), 256)))


def _needed(steps: Steps, shared: bool) -> Tensor:
    """The steps `[B,T]` that cannot be skipped: events, and the first and last of a sequence.
    Rows that share their weights stay in step."""
    needed = (steps.x.amax(2) > 0) | (steps.x.amin(2) < 0)
    if steps.reset is not None:
        needed |= steps.reset | functional.pad(steps.reset[:, 1:], (0, 1))
    needed[:, 0] = needed[:, -1] = True
    return needed.any(0).expand_as(needed) if shared else needed


def _events(steps: Steps, needed: Tensor) -> Steps:
    """The `needed` steps alone, with the gaps between them, padded to one length."""
    if needed.all():
        return steps
    upcoming = needed.cumsum(1) - needed.long()
    shape = len(needed), int(upcoming[:, -1].max()) + 1
    row, step = needed.nonzero(as_tuple=True)

    def gathered(values: Tensor) -> Tensor:
        empty = values.new_zeros(*shape, *values.shape[2:])
        return empty.index_put_((row, upcoming[row, step]), values[row, step])

    gaps = steps.gaps.new_zeros(shape).scatter_add(1, upcoming, steps.gaps)
    return Steps(gathered(steps.x), gaps, None if steps.reset is None else gathered(steps.reset))


def _fill(y: Tensor, start: int, model: Model, state: State, steps: Steps, needed: Tensor) -> State:
    """Run the `needed` steps alone, and read every step from the last of them before it, into
    `y` `[B,...,N,L]` from step `start` on."""
    y[:, start : start + needed.shape[1]] = 0
    width, rates, table = len(model.table), model.rates[1:], model.table[:, 1:]
    time = steps.gaps.clamp(max=width).cumsum(1)
    waited = time - (time * needed).cummax(1).values
    row, step = (waited < width).nonzero(as_tuple=True)  # later, nothing is pending
    event, order = (needed.cumsum(1)[row, step] - 1).sort(stable=True)
    per_step = y.shape[2] * max(width, len(rates) * (1 if cells.on_grid(state.due) else width))
    done, size = 0, max(_SHORT, _CACHED // per_step)
    chunks = _chunks(model, state, _events(steps, needed), True)
    for chunk, state in chunks:  # noqa: B007
        length, due = chunk.x.shape[1], chunk.after().flatten(0, 1).contiguous()
        first, last = torch.searchsorted(event, event.new_tensor([done, done + length])).tolist()
        for begin in range(first, last, size):
            part = slice(begin, min(begin + size, last))
            where = row[order[part]], step[order[part]]
            which = where[0] * length + event[part] - done
            now = chunk.phase.flatten()[which] + waited[where]
            values = cells.transform_later(due, which, now, rates, table)
            y.flatten(0, 1).index_copy_(0, where[0] * y.shape[1] + where[1] + start, values)
        done += length
    return state
