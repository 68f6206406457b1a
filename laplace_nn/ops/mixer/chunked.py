"""The mixer's recurrence in torch's operators, for any device.

    S[t] = exp(-rates * gaps[t]) * S[t-1] + keys[t] (x) values[t]
    y[t] = sum_r pointers[t,r] * queries[t] . S[t,r]

`y` is `[B,T,H,V]`, and `S` `[B,H,K,R,V]`. `gaps` is `[B or 1,T]`, or None if all are 1.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.chunks import chunk_length, split
from laplace_nn.ops.inspection import is_symbolic
from laplace_nn.ops.mixer.fading import fade, faded_sums, lags, shifted
from laplace_nn.ops.pointer import CHUNK, Heads, pointer_scan

_PIECE = 2048  # steps


class _Fading:
    """The `Ageing` of plain `F(s)`, to which every step adds 1. Its rates are real and do not
    mix, so one matrix product carries the state across many chunks."""

    values_last = True

    def __init__(self, rates: Tensor, steps: int, gaps: Tensor) -> None:
        self.rates, self.steps, self.length = rates, steps, chunk_length(steps, CHUNK)
        self.gaps = split(gaps, self.length)
        self.kernel = fade(lags(self.gaps)[..., None] * rates)  # [B or 1,chunks,t,u,R]

    def inject(self) -> Tensor:
        return self.kernel[:, :, -1]

    def borders(self, added: Tensor, synapses: Tensor) -> tuple[Tensor, Tensor]:
        added, first = added.movedim(4, 1), synapses[:, None].movedim(4, 1)  # [B,R,chunks,H,K,V]
        durations, spare = self.gaps.sum(-1), is_symbolic(self.steps)
        if spare:  # the last chunk then adds nothing
            terms, durations = shifted(added, first, 2), shifted(durations, 0.0, 1)
        else:
            terms, durations = torch.cat([first, added], 2), functional.pad(durations, (1, 0))
        sums = faded_sums(terms.flatten(3), durations, self.rates, self.steps, CHUNK)
        sums = sums.unflatten(3, terms.shape[3:]).movedim(1, 4)
        final = sums[:, -1].clone(memory_format=torch.contiguous_format)
        return sums if spare else sums[:, :-1], final

    def readouts(self, pointers: Tensor) -> Tensor:
        return pointers * fade(self.gaps.cumsum(-1)[..., None, None] * self.rates)

    def pointed(self, pointers: Tensor) -> Tensor:
        return torch.einsum("bcthr,bctur->bchtu", pointers, self.kernel)


def scan(
    heads: Heads, state: Tensor, gaps: Tensor | None, rates: Tensor, low: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Every step's `y`, and the final state. Attention within a chunk is in the dtype `low`."""
    steps = heads.values.shape[1]
    gaps = state.new_ones(1, steps) if gaps is None else gaps
    piece = None if is_symbolic(steps) or steps <= _PIECE else _PIECE
    return pointer_scan(partial(_Fading, rates), heads, (gaps,), state, piece=piece, low=low)


def step(heads: Heads, state: Tensor, kept: Tensor, in_place: bool) -> tuple[Tensor, Tensor]:
    """`scan` for T = 1, where `kept` `[B or 1,1,R]` is what the step leaves of the state."""
    queries, keys, values, pointers = heads
    kept = kept[:, :, None, :, None]
    pair = keys[:, 0, :, :, None, None], values[:, 0, :, None, None]
    state = state.mul_(kept).addcmul_(*pair) if in_place else (state * kept).addcmul(*pair)
    probe = (queries[..., None] * pointers[..., None, :]).flatten(3).transpose(1, 2)
    return (probe @ state.flatten(2, 3)).transpose(1, 2), state
