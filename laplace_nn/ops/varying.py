"""The chunked scan where each chunk has weights of its own.

`masked.py` looks those weights up, and `irregular.py` works them out.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from laplace_nn.ops.carry import Spans, carry
from laplace_nn.ops.chunks import chunk_length, join, split

CHUNK = 16


class Chunks(ABC):
    """The weights of chunks of `length` steps, in which an input v counts as a pulse of area
    `x * dt`. They begin with the axes `[B,chunks]`, either of which is 1 where all are alike."""

    def __init__(self, steps: int, most: int, reset: Tensor | None, device: torch.device) -> None:
        length = chunk_length(steps, most)
        self.steps, self.length = steps, length
        step = torch.arange(length, device=device)
        self.reaches = (step[:, None] >= step)[None, None]  # [B,chunks,t,v]: from v to t
        self.continues = None  # [B,chunks,t]: the state before the chunk reaches t
        if reset is not None:
            sequence = split(reset, length).cumsum(-1)
            self.reaches = self.reaches & (sequence[..., None] == sequence[..., None, :])
            self.continues = sequence == 0

    @abstractmethod
    def within(self) -> Tensor:
        """Output t from input v: `[B,chunks,t,v,L]`."""

    @abstractmethod
    def read(self) -> Tensor:
        """Output t from the state before the chunk: `[B,chunks,t,G,U,S]`."""

    @abstractmethod
    def inject(self) -> Tensor:
        """The state after the chunk from input v: `[B,chunks,v,G,S]`."""

    @abstractmethod
    def change(self) -> Tensor:
        """`exp(A * duration) - I` of each chunk: `[B,chunks,G,S,S]`."""

    def pointed(self, pointers: Tensor) -> Tensor:
        """`within`, summed over the units by `pointers` `[B,chunks,H,t,L]`: `[B,chunks,H,t,v]`."""
        return torch.einsum("bchtl,bctvl->bchtv", pointers, self.within())

    def spans(self) -> Spans:
        """What each chunk's time and resets do to a state."""
        spans = Spans(self.change(), None, self.steps, self.length)
        if self.continues is None:
            return spans
        return spans.keeping(self.continues[:, :, -1, None, None, None].to(spans.change.dtype))


def borders(spans: Spans, added: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """The state before each chunk `[B,chunks,N,G,S]`, and the final state, given what the inputs
    of each chunk add."""
    starts, last = carry(added, state[:, None], spans), slice(-1, None)
    final = spans.at(last).cross(starts[:, last], added[:, last])[:, 0]
    return starts.to(added.dtype), final


def varying_scan(chunks: Chunks, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Run `x` from `state` `[B,N,G,S]`. Returns `[B,T,N,L]` and the final state.

    `x` is `[B,T,N,1]`, or `[B,T,N,G]` to give each group an input of its own.
    """
    inputs = split(x, chunks.length)
    # 1. The state before each chunk.
    added = torch.einsum("bcvng,bcvgs->bcngs", inputs, chunks.inject())
    starts, final = borders(chunks.spans(), added, state)
    # 2. Each output comes from the state before its chunk, and from the chunk's inputs.
    y = torch.einsum("bctgus,bcngs->bctngu", chunks.read(), starts)
    within = chunks.within().unflatten(-1, y.shape[-2:])
    y = torch.einsum("bctvgu,bcvng->bctngu", within, inputs) + y
    return join(y.flatten(4), x.shape[1]).contiguous(), final.contiguous()
