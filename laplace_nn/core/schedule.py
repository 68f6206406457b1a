"""The learning rate over a training run."""

import math

_WARM_UP = 0.05  # of all steps


def warm_cosine(step: int, total: int, final: float = 0.0, *, in_turn: bool = False) -> float:
    """The rate at `step` over its peak: a linear warm-up, times a cosine from 1 down to `final`.

    With `in_turn` the cosine waits for the warm-up to end. Otherwise both begin at step 0.
    """
    warm = _WARM_UP * total
    start = warm if in_turn else 0
    fall = (1 + math.cos(math.pi * max(0, step - start) / (total - start))) / 2
    return min(1, (step + 1) / warm) * (final + (1 - final) * fall)
