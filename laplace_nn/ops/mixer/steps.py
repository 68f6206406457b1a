"""What counts steps and not time, and so must skip padding and stop at a reset."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.inspection import is_symbolic, on_host, unwatched
from laplace_nn.ops.mixer.units import TAP_GAIN


class Packing(NamedTuple):
    """Moves each row's padding to its end, and back."""

    real: Tensor  # [B,T]
    rank: Tensor  # [B,T]: the real steps so far

    @classmethod
    def of(cls, real: Tensor) -> "Packing":
        return cls(real, real.cumsum(1))

    def pack(self, x: Tensor) -> Tensor:
        """`[B,T,N]`, with the real steps first and zeros after them."""
        rows, steps = self.real.shape
        numbers = torch.arange(1, steps + 1, device=x.device) * self.real
        places = self.rank.new_zeros(rows, steps + 1).scatter(1, self.rank * self.real, numbers)
        return _rows(functional.pad(x, (0, 0, 1, 0)), places[:, 1:])

    def pack_resets(self, reset: Tensor) -> Tensor:
        """A reset in the padding goes to the next real step, or to the first place after them."""
        earlier = self.rank - self.real.long()
        return torch.zeros_like(earlier).scatter_add(1, earlier, reset.long()) > 0

    def unpack(self, x: Tensor) -> Tensor:
        """Undo `pack`. What the padding then holds means nothing."""
        return _rows(x, (self.rank - 1).clamp(min=0))


def padding_last(x: Tensor, gaps: Tensor | None) -> tuple[Tensor, Tensor | None, Packing | None]:
    """`x` and its gaps with any padding at the end, and the way back if it was moved."""
    if gaps is None or not x.shape[1]:
        return x, gaps, None
    real = gaps != 0
    if on_host(real) and real.all():
        return x, gaps, None
    packing = Packing.of(real)
    return packing.pack(x), packing.pack(gaps[..., None])[..., 0], packing


def _rows(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(1, index[..., None].expand(-1, -1, x.shape[2]))


def convolve(
    x: Tensor,
    recent: Tensor,
    taps: Tensor,
    bias: Tensor | None,
    packing: Packing | None,
    reset: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Filter each feature of `x` `[B,T,N]` causally with its `taps` `[W,N]`, oldest first.

    `recent` `[B,W-1,N]` are the inputs before `x`. The second result is the same after each
    row's last real step.
    """
    steps, earlier, taps = x.shape[1], len(taps) - 1, taps * TAP_GAIN
    whole = torch.cat([recent.to(x.dtype), x], 1)
    if reset is not None:
        sequence = functional.pad(reset.cumsum(1), (earlier, 0))
        y = x * taps[-1] if bias is None else bias.addcmul(x, taps[-1])
        for tap in range(earlier):
            same = sequence[:, tap : tap + steps] == sequence[:, earlier:]
            y = y.addcmul(whole[:, tap : tap + steps] * same[..., None], taps[tap])
        whole = whole * (sequence == sequence[:, -1:])[..., None]
    elif not is_symbolic(steps) and steps == 1:
        y = (whole * taps).sum(1, keepdim=True)
        y = y if bias is None else y + bias
    else:
        own = unwatched(whole, taps) and whole.dtype == taps.dtype == torch.float32
        y = (_Filter.apply if own else _filter)(whole, taps, bias)
    if packing is None:
        return y, whole[:, -earlier:].to(recent.dtype, copy=True)
    last = packing.rank[:, -1:] + torch.arange(earlier, device=x.device)
    return y, _rows(whole, last).to(recent.dtype)


def _filter(x: Tensor, taps: Tensor, bias: Tensor | None) -> Tensor:
    """As an image with its channels last, which needs no copy."""
    image, weight = x[:, None].permute(0, 3, 1, 2), taps.T[:, None, None].to(x.dtype)
    bias = None if bias is None else bias.to(x.dtype)
    return functional.conv2d(image, weight, bias, groups=x.shape[2]).squeeze(2).mT


class _Filter(torch.autograd.Function):
    """On a CPU, torch's own backward pass takes thirty times as long as the forward one."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, taps: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, taps)
        return _filter(x, taps, bias)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        (x, taps), steps = ctx.saved_tensors, slope.shape[1]
        padded = functional.pad(slope, (0, 0, len(taps) - 1, len(taps) - 1))
        by_tap = [(slope * x[:, tap : tap + steps]).sum((0, 1)) for tap in range(len(taps))]
        by_bias = slope.sum((0, 1)) if ctx.needs_input_grad[2] else None
        return _filter(padded, taps.flip(0), None), torch.stack(by_tap), by_bias
