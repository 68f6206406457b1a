"""The chunked scan with a `dt` for every step, where each chunk has weights of its own."""

import torch
from torch import Tensor

from laplace_nn.ops.chunks import carry, inward, outward, split
from laplace_nn.ops.system import System, round_like, translate

CHUNK = 16


def ages(dt: Tensor) -> Tensor:
    """How long before the last sample each one came. `dt` is `[...,T]`; the result float64."""
    later = torch.cat([dt[..., 1:], torch.zeros_like(dt[..., :1])], -1)
    return later.double().flip(-1).cumsum(-1).flip(-1)


def irregular_scan(system: System, x: Tensor, dt: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Run `x` from `state` `[B,N,G,S]`, with `dt` `[B,T]`. Returns `[B,T,N,L]` and the final state.

    `x` is `[B,T,N,1]`, or `[B,T,N,G]` to give each group an input of its own.
    """
    steps = x.shape[1]
    length = min(steps, CHUNK)
    pulses = split(x * dt.to(x)[..., None, None], length)
    gaps = split(dt.to(system.rates), length)
    # 1. The state before each chunk.
    starts = borders(system, pulses, gaps, state)
    # 2. Each output comes from the state before its chunk, and from the chunk's inputs.
    read = round_like(system.readout(gaps.cumsum(-1)), x)
    y = torch.einsum("bctgus,gsbcn->bctngu", read, starts[:, :, :, :-1].to(x))
    kernel = within(system, gaps, x).unflatten(-1, system.weights.shape[:2])
    y = torch.einsum("bctvgu,bcvng->bctngu", kernel, pulses) + y
    return y.flatten(4).flatten(1, 2)[:, :steps].contiguous(), outward(starts)


def borders(system: System, pulses: Tensor, gaps: Tensor, state: Tensor) -> Tensor:
    """The state before each chunk and after the last, `[G,S,B,chunks+1,N]`.

    `pulses` is `[B,chunks,steps,N,1 or G]`, and `gaps` is float64, `[B or 1,chunks,steps]`.
    """
    added = torch.einsum(
        "bcvgs,bcvng->gsbcn", round_like(system.impulse(ages(gaps)), pulses), pulses
    )
    durations = gaps.sum(-1)

    def change(level: int, parity: int, states: Tensor) -> Tensor:
        spans = split(durations, 2**level).sum(-1)[:, parity::2][:, : states.shape[3]]
        matrices = round_like(system.change(spans), pulses)
        return torch.einsum("bcgst,gtbcn->gsbcn", matrices, states.to(pulses))

    return carry(added, inward(state), change)


def within(system: System, gaps: Tensor, like: Tensor) -> Tensor:
    """The kernel from input v to output t of chunks with `gaps` `[...,steps]`: `[...,t,v,L]`."""
    length = gaps.shape[-1]
    causal = torch.ones(length, length, dtype=like.dtype, device=like.device).tril()
    # Sums of gaps, not differences of times: exact after a long gap, and so is the gradient.
    lags = (gaps[..., None] * causal.tril(-1).to(gaps)).cumsum(-2)
    return round_like(system.kernel(lags), like) * causal[..., None]


def advance(system: System, x: Tensor, dt: Tensor, state: Tensor) -> Tensor:
    """Only the final state of `irregular_scan`, for `x` `[B,T,N]`."""
    gaps = dt.to(system.rates)
    pulses = round_like(system.impulse(ages(gaps)) * gaps[..., None, None], x)
    return translate(system, state, gaps.sum(1)) + torch.einsum("btgs,btn->bngs", pulses, x)
