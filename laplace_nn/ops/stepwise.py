"""The scan, one step at a time: the reference that the fast paths are tested against."""

import torch
from torch import Tensor

from laplace_nn.ops.system import System, invert, round_like, translate


def stepwise_scan(
    system: System, x: Tensor, dt: float | Tensor, state: Tensor, reset: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Run `x` `[B,T,N]` from `state` `[B,N,G,S]`. Returns `[B,T,N,L]` and the final state.

    `dt` is the time since the sample before, one number or `[B,T]`. The state is cleared
    before each step where `reset` `[B,T]` is true.
    """
    batch, steps, features = x.shape
    gaps = torch.as_tensor(dt, dtype=torch.float64, device=x.device).expand(batch, steps)
    pulse = round_like(system.impulse(gaps.new_zeros(())), x)
    outputs = [x.new_zeros(batch, 0, features, system.weights.shape[:2].numel())]
    for step, (sample, gap) in enumerate(zip(x.unbind(1), gaps.unbind(1), strict=True)):
        if reset is not None:
            state = torch.where(reset[:, step, None, None, None], 0, state)
        area = sample * gap[:, None].to(x)
        state = translate(system, state, gap) + area[..., None, None] * pulse
        outputs.append(invert(system, state)[:, None])
    return torch.cat(outputs, 1), state
