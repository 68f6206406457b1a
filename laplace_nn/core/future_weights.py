"""What the weights of a `LaplaceFuture` tell. Each is `[G,R,N,N,1+L]`, with s = 0 first."""

from typing import Literal

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.ops.future.trials import unmixing

Part = Literal["what", "when"] | None


def select(weights: Tensor, part: Part) -> Tensor:
    """A copy of the value at s = 0, of the others over that, or of the others."""
    what, whole = weights[..., :1], weights[..., 1:]
    if part is None:
        return whole.clone(memory_format=torch.contiguous_format)
    if part == "what":
        return what[..., 0].clone(memory_format=torch.contiguous_format)
    if part == "when":
        return torch.where(what == 0, 0, whole / torch.where(what == 0, 1, what))
    raise ValueError(f'part must be "what", "when" or None; got {part!r}')


def temporal_difference(followed: Tensor, expected: Tensor, part: Part, floor: float) -> Tensor:
    """`-log(M / N)` (Eq. 17), in which a weight below `floor` counts as `floor`."""
    if checks.positive("floor", floor) < torch.finfo(followed.dtype).tiny:
        raise ValueError(f"floor={floor:g} is too small for {followed.dtype}")
    prior, outcome = (select(each, part).clamp(min=floor).log() for each in (expected, followed))
    return prior - outcome


def history(followed: Tensor, rho: tuple[float, ...], trials: int, part: Part) -> Tensor:
    """The latest `trials`, in the place of the axis of `rho` (Eq. 13)."""
    size = 16 * checks.count("trials", trials) * (followed[:, 0].numel() + 2 * len(rho))
    checks.fits("the history", size, followed.device, "ask for fewer trials")
    inverse = unmixing(rho, trials, followed.dtype).to(followed.device)
    latest = torch.einsum("ir,brtsl->bitsl", inverse, followed.double())
    return select(latest.to(followed.dtype), part)
