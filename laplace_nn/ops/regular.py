"""The chunked scan at a constant `dt`, where every chunk has the same weights.

Inside it a state is laid out `[G,S,B,chunks,N]`, so that passing time is one matrix product
per group.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from laplace_nn.ops import varying
from laplace_nn.ops.carry import carry
from laplace_nn.ops.chunks import split
from laplace_nn.ops.masked import lag_table
from laplace_nn.ops.system import System, round_like

CHUNK = 32  # steps whose outputs are one matrix product
LANE = 256  # the longest stretch whose effect on the state is one matrix product


class Tables(NamedTuple):
    """The weights of a scan. Inputs count as pulses of area `x * dt`."""

    within: Tensor  # [G,U,CHUNK t,CHUNK u]: output t from input u
    read: Tensor  # [G,U,CHUNK,S]: output t from the state before the chunk
    inject: Tensor  # [G,S,LANE]: the state after the last input, from each input
    changes: Tensor  # [levels,G,S,S]: exp(A * dt * 2**level) - I
    step: Tensor  # [G,S+U,S+1]: the change of state and the outputs, from the state and one input
    by_lag: Tensor  # a `lag_table`, for padding, resets and the compiled scan


def build_tables(
    system: System, dt: float, steps: int, like: Tensor, *, by_lag: bool = True
) -> Tables:
    """Weights for sequences of up to `steps`, with the dtype and device of `like`."""
    groups, outputs, _ = system.weights.shape
    chunk, device = min(steps, CHUNK), system.rates.device
    ages = dt * torch.arange(min(steps, LANE) + 1, dtype=torch.float64, device=device)
    index = torch.arange(chunk, device=device)
    kernel = (dt * system.kernel(ages[:chunk])).T.unflatten(0, (groups, outputs))
    spans = dt * (2 ** torch.arange(max(steps, CHUNK).bit_length(), device=device)).double()
    within = kernel[:, :, (index[:, None] - index).abs()].tril()
    read = system.readout(ages[1 : chunk + 1]).permute(1, 2, 0, 3)
    inject = dt * system.impulse(ages[:-1].flip(0)).permute(1, 2, 0)
    changes = system.change(spans)
    from_state = torch.cat([changes[0], read[:, :, 0]], 1)
    from_input = torch.cat([inject[..., -1], kernel[..., 0]], 1)[..., None]
    lags = lag_table(system, dt, varying.CHUNK) if by_lag else ages[:0]
    tables = (within, read, inject, changes, torch.cat([from_state, from_input], 2), lags)
    return Tables(*(round_like(table, like).contiguous() for table in tables))


def regular_scan(tables: Tables, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Run `x` from `state` `[B,N,G,S]`. Returns `[B,T,N,L]` and the final state.

    `x` is `[B,T,N,1]`, or `[B,T,N,G]` to give each group an input of its own.
    """
    steps = x.shape[1]
    if steps == 1:
        return _step(tables, x, state)
    length = min(steps, CHUNK)
    # 1. The state before each chunk.
    starts, final = borders(tables, x, state, CHUNK)
    # 2. Each output comes from the inputs of its chunk, and from the state before it.
    y = torch.einsum("gutv,bcvng->gutbcn", tables.within[..., :length, :length], split(x, length))
    y = y + torch.einsum("guts,gsbcn->gutbcn", tables.read[:, :, :length], starts)
    y = y.flatten(0, 1).permute(2, 3, 1, 4, 0).flatten(1, 2)
    return y[:, :steps].contiguous(), final


def _step(tables: Tables, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """One step in a handful of operations, since a stream's latency is all in their number.

    The new state is a view of `[G,S,B*N]`, so that the next step has nothing to rearrange.
    """
    batch, features, groups, size = state.shape
    before = state.permute(2, 3, 0, 1).reshape(groups, size, -1).contiguous()
    pulse = x.reshape(batch * features, 1, -1).permute(2, 1, 0).expand(groups, 1, -1)
    after = torch.bmm(tables.step, torch.cat([before.to(x.dtype), pulse], 1))
    y = after[:, size:].permute(2, 0, 1).reshape(batch, 1, features, -1).contiguous()
    return y, (before + after[:, :size]).view(groups, size, batch, features).permute(2, 3, 0, 1)


@dataclass(frozen=True)
class _EqualSpans:
    """Spans of `2**level` steps each."""

    changes: Tensor  # as in `Tables`
    level: int
    axis: ClassVar[int] = 3

    def cross(self, start: Tensor, added: Tensor) -> Tensor:
        return _cross(self.changes[self.level], start, added)

    def in_pairs(self, values: Tensor) -> tuple[Tensor, ...]:
        return split(values, 2, self.axis).unbind(self.axis + 1)

    def halves(self) -> tuple["_EqualSpans", "_EqualSpans"]:
        return self, self

    def then(self, later: "_EqualSpans") -> "_EqualSpans":
        return _EqualSpans(self.changes, self.level + 1)


def _cross(change: Tensor, start: Tensor, added: Tensor) -> Tensor:
    moved = (change @ start.to(added.dtype).flatten(2)).view(start.shape)
    return start + (moved + added)  # the small terms first


def borders(tables: Tables, x: Tensor, state: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """The state before every `length` steps, `[G,S,B,chunks,N]`, and the final state."""

    def added(chunks: Tensor) -> Tensor:
        return torch.einsum("gsv,bcvng->gsbcn", tables.inject[..., -chunks.shape[2] :], chunks)

    starts = state.permute(2, 3, 0, 1)[:, :, :, None]
    if x.shape[1] > length:
        spans = _EqualSpans(tables.changes, length.bit_length() - 1)
        starts = carry(added(split(x, length)), starts, spans)
    rest = x[:, None, (x.shape[1] - 1) // length * length :]  # the last chunk, whole or not
    final = _cross(_change_over(tables, rest.shape[2]), starts[:, :, :, -1:], added(rest))
    return starts.to(x.dtype), final[:, :, :, 0].permute(2, 3, 0, 1).contiguous()


def _change_over(tables: Tables, steps: int) -> Tensor:
    """`exp(A * dt * steps) - I`, from the binary digits of `steps`."""
    change, *others = (tables.changes[i] for i in range(LANE.bit_length()) if (steps >> i) % 2)
    for other in others:
        change = change + other + change @ other
    return change
