"""The mixer's scan in torch's operators, for any device.

    S[t] = exp(-rates * gaps[t]) * S[t-1] + keys[t] (x) values[t]
    y[t] = sum_r weights[t,r] * queries[t] . S[t,r]

`y` is `[B,T,H,V]`, for H heads. `gaps` is `[B or 1,T]`, or None if all are 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.chunks import chunk_length, join, pieces, split
from laplace_nn.ops.inspection import is_symbolic
from laplace_nn.ops.mixer.fading import fade, faded_sums, lags, shifted

CHUNK = 64
_BLOCK = 2048  # steps at a time, so that no temporary grows with the sequence


class Parts(NamedTuple):
    queries: Tensor  # [B,T,H,K]
    keys: Tensor  # [B,T,H,K]
    values: Tensor  # [B,T,H,V]
    weights: Tensor  # [B,T,H,R]
    state: Tensor  # [B,H,K,R,V]


def scan(
    parts: Parts, gaps: Tensor | None, rates: Tensor, low: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Every step's `y`, and the final state. Attention within a chunk is in the dtype `low`."""
    steps, state = parts.values.shape[1], parts.state
    gaps = state.new_ones(1, steps) if gaps is None else gaps
    if is_symbolic(steps) or steps <= _BLOCK:
        return _scan_block(parts, gaps, rates, low)
    outputs = []
    for queries, keys, values, weights, times in pieces(_BLOCK, *parts[:4], gaps):
        y, state = _scan_block(Parts(queries, keys, values, weights, state), times, rates, low)
        outputs.append(y)
    return torch.cat(outputs, 1), state


def step(parts: Parts, kept: Tensor, in_place: bool) -> tuple[Tensor, Tensor]:
    """`scan` for T = 1, where `kept` `[B or 1,1,R]` is what the step leaves of the state."""
    queries, keys, values, weights, state = parts
    kept, pair = (
        kept[:, :, None, :, None],
        (keys[:, 0, :, :, None, None], values[:, 0, :, None, None]),
    )
    state = state.mul_(kept).addcmul_(*pair) if in_place else (state * kept).addcmul(*pair)
    probe = (queries[..., None] * weights[..., None, :]).flatten(3).transpose(1, 2)
    return (probe @ state.flatten(2, 3)).transpose(1, 2), state


def _scan_block(
    parts: Parts, gaps: Tensor, rates: Tensor, low: torch.dtype
) -> tuple[Tensor, Tensor]:
    queries, keys, values, weights, state = parts
    steps = values.shape[1]
    length = chunk_length(steps, CHUNK)
    queries, keys, values = (
        split(part, length).transpose(2, 3).contiguous() for part in (queries, keys, values)
    )  # [B,chunks,H,length,...]
    weights, gaps = split(weights, length), split(gaps, length)
    kernel = fade(lags(gaps)[..., None] * rates)  # [B or 1,chunks,t,u,R]

    # 1. What each chunk adds to the state.
    written = keys[..., None] * kernel[:, :, None, -1, :, None]
    added = (written.flatten(4).mT @ values).unflatten(3, state.shape[2:4])

    # 2. The state before each chunk, and after the last.
    starts, state = _carry(added, state, gaps.sum(-1), rates, steps)

    # 3. What each step reads from the state before its chunk.
    faded = (weights * fade(gaps.cumsum(-1)[..., None, None] * rates)).transpose(2, 3)
    probes = queries[..., None] @ faded[..., None, :]  # as a product, its gradient is small too
    y = probes.flatten(4) @ starts.flatten(3, 4)

    # 4. What it reads from its own chunk: attention, weighted by age.
    by_age = torch.einsum("bcthr,bctur->bchtu", weights, kernel)
    y = y + ((queries.to(low) @ keys.to(low).mT) * by_age.to(low)) @ values.to(low)
    return join(y.transpose(2, 3), steps), state.clone(memory_format=torch.contiguous_format)


def _carry(
    added: Tensor, state: Tensor, durations: Tensor, rates: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    added, state = added.movedim(4, 1), state[:, None].movedim(4, 1)  # [B,R,chunks,H,K,V]
    if is_symbolic(steps):  # then the last chunk is a spare one, which adds nothing
        terms, durations = shifted(added, state, 2), shifted(durations, 0.0, 1)
    else:
        terms, durations = torch.cat([state, added], 2), functional.pad(durations, (1, 0))
    borders = faded_sums(terms.flatten(3), durations, rates, steps, CHUNK)
    borders = borders.unflatten(3, terms.shape[3:]).movedim(1, 4)
    return borders if is_symbolic(steps) else borders[:, :-1], borders[:, -1]
