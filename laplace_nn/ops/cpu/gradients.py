"""Second derivatives, which the compiled programs leave to torch's operators."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def through_plain(
    plain: Callable[..., Sequence[Tensor]],
    given: Sequence[Any],
    wanted: Sequence[bool],
    pulls: Sequence[Tensor],
) -> list[Tensor | None]:
    """The `wanted` gradients of `plain(*given)`, which can be differentiated again."""
    # Views, so that each gradient is partial even where one tensor was made from another.
    given = [t.view_as(t) if needed else t for t, needed in zip(given, wanted, strict=True)]
    leaves = [t for t, needed in zip(given, wanted, strict=True) if needed]
    pairs = [pair for pair in zip(plain(*given), pulls, strict=True) if pair[0].requires_grad]
    outputs, seeds = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(outputs, leaves, seeds, create_graph=True, allow_unused=True))
    return [next(found) if needed else None for needed in wanted]
