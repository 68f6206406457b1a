"""Which item is nearer in time, and how long it takes to tell."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from laplace_nn.core import checks, seeding
from laplace_nn.core.errors import named_errors


class Judgement(NamedTuple):
    """Both are int64 `[B]`."""

    choice: Tensor  # the probe that reached the threshold first, or -1 if none did
    response_time: Tensor  # the number of units scanned, from 1 to L


@named_errors
class SelfTerminatingScan(nn.Module):
    """Sums each probe's timeline outwards from the present, until one sum reaches a threshold.

    This is the decision of Tiganj, Tang and Howard (2021). Timelines `[B,P,L]`, for B trials of
    P probes, from `WorkingMemory` give judgements of recency, and from
    `AssociativeMemory.follows` judgements of imminence. `forward` gives the running sums,
    `[B,P,L]`, and `judge` the responses.

    Args:
        threshold: the default suits `g=1` and pulses of area 0.001. The weakest draws never reach
            it, so accuracy levels off near 0.97. For imminence the authors' code has 0.1.
        noise: what is read is multiplied by a uniform draw from `1 - noise` to `1 + noise`.
        noise_per: "trial" draws once for each probe and trial, as the authors' code does.
            "step" draws at every unit, as their text says, and mostly averages out.
        seed: fixes the noise. Every trial gets its own, but every call the same, unless the call
            brings a `seed`.

    Examples:
        >>> timelines = torch.tensor([[[0.0, 0, 1, 2], [0, 1, 2, 1]]])
        >>> SelfTerminatingScan(threshold=3, noise=0).judge(timelines)
        Judgement(choice=tensor([1]), response_time=tensor([3]))
    """

    def __init__(
        self,
        threshold: float = 0.005,
        *,
        noise: float = 0.85,
        noise_per: Literal["trial", "step"] = "trial",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.threshold = checks.positive("threshold", threshold)
        self.noise, self.seed = seeding.checked_noise(noise), seeding.checked_seed(seed)
        self.noise_per = noise_per
        if self.noise > 1:
            raise ValueError(f"noise must be at most 1, or evidence changes sign; got {noise}")
        if noise_per not in ("trial", "step"):
            raise ValueError(f"noise_per must be 'trial' or 'step', not {noise_per!r}")

    def forward(self, timelines: Tensor, seed: int | None = None) -> Tensor:
        """The evidence for each probe after each unit: `[B,P,L]`, in float32 or wider."""
        checks.tensor("timelines", timelines, "B,P,L")
        if not timelines.shape[1] or not timelines.shape[2]:
            raise ValueError(f"timelines needs a probe and a unit; got {list(timelines.shape)}")
        checks.require(timelines.isfinite(), "timelines holds NaN or infinite values")
        seed = self.seed if seed is None else seeding.checked_seed(seed)
        read = timelines.to(torch.promote_types(timelines.dtype, torch.float32))
        if self.noise:
            shape = read.shape if self.noise_per == "step" else (*read.shape[:2], 1)
            source = seeding.generator(seed, "gains", read.device)
            draws = torch.rand(shape, generator=source, device=read.device)
            read = read * (1 + self.noise * (2 * draws - 1))
        return read.cumsum(2)

    def judge(self, timelines: Tensor, seed: int | None = None) -> Judgement:
        """Of probes that reach the threshold at the same unit, the one with more evidence wins."""
        evidence, leader = self(timelines, seed).max(1)
        answered, unit = (evidence >= self.threshold).max(1)  # the first of equal maxima
        choice = leader.gather(1, unit[:, None])[:, 0]
        return Judgement(choice.where(answered, -1), (unit + 1).where(answered, evidence.shape[1]))

    def extra_repr(self) -> str:
        return (
            f"threshold={self.threshold:g}, noise={self.noise:g}, "
            f"noise_per={self.noise_per!r}, seed={self.seed}"
        )
