"""The noise of the episodic paper's appendix, on the simplest association: x, then y.

After x is shown again, the prediction of y at each moment is `M . f~`, where `M` is the timeline
as it was when y came. Everything is float64, so that only the added noise is measured.
"""

import torch
from torch import Tensor

from laplace_nn import InverseLaplace, LaplaceEncoder, Timescales
from laplace_nn.core.timescales import design
from laplace_nn.experiments.inversion.quality import relative_error

_SMALL = 1e-6  # the model is linear, so gains do not depend on the level
_VISIBLE = 0.1  # the timeline's error at which timing is compared


class Association:
    """One pulse x at step 0, with y due `lag` steps later, over `trials` draws of noise."""

    def __init__(self, scales: Timescales, lag: int, trials: int) -> None:
        self.scales, self.lag, self.trials = scales, lag, trials
        self.encoder, self.inverse = LaplaceEncoder(scales), InverseLaplace(scales).double()
        self.pulse = torch.zeros(1, 3 * lag, 1, dtype=torch.float64)
        self.pulse[0, 0] = 1
        self.states = self.encoder(self.pulse)[0, :, 0]  # [T,G,S]
        self.timeline = self.inverse(self.states)  # [T,L]

    def gains(self) -> dict[str, float]:
        """Each kind of noise's relative error in the output, over its relative size."""
        weights, prediction = self.timeline[self.lag], self.timeline @ self.timeline[self.lag]
        hiss = _SMALL * self.pulse.square().mean().sqrt() * self._draw(self.pulse[0])
        heard = self.inverse(self.encoder(self.pulse + hiss)[:, :, 0])
        shaken = self.inverse(self.states * (1 + _SMALL * self._draw(self.states)))
        return {
            "input": relative_error(heard, self.timeline) / _SMALL,
            "internal": relative_error(shaken, self.timeline) / _SMALL,
            "internal_prediction": relative_error(shaken @ weights, prediction) / _SMALL,
            "operator": relative_error(self._misread(_SMALL), self.timeline) / _SMALL,
        }

    def timing(self, operator_gain: float) -> dict[str, float]:
        """What a wrong inverse does, when it is wrong enough to spoil a tenth of the timeline.

        Stable noise is the same in learning and in recall; fluctuating noise is drawn anew.
        """
        learned, other = (self._misread(_VISIBLE / operator_gain) for _ in range(2))
        weights = learned[:, self.lag, :, None]
        due = _peak(self.timeline @ self.timeline[self.lag])
        inside = self.scales.taus <= 2 * self.lag
        return {
            "stable_timing": relative_error(_peak((learned @ weights)[..., 0]), due),
            "fluctuating_timing": relative_error(_peak((other @ weights)[..., 0]), due),
            "stable_heights": relative_error(
                (learned.amax(1) / self.timeline.amax(0))[:, inside], torch.ones(())
            ),
        }

    def _draw(self, like: Tensor) -> Tensor:
        return torch.randn(self.trials, *like.shape, dtype=like.dtype)

    def _misread(self, level: float) -> Tensor:
        """The timeline `[trials,T,L]` through inverses whose every weight is off by `level`."""
        weights = design(self.scales).system.weights
        noisy = weights * (1 + level * self._draw(weights))
        return torch.einsum("rgus,tgs->rtgu", noisy, self.states).flatten(2)


def _peak(curves: Tensor) -> Tensor:
    """When each curve peaks, between the steps: the vertex of a parabola."""
    step = curves[..., 1:-1].argmax(-1, keepdim=True) + 1
    before, top, after = (curves.gather(-1, step + offset)[..., 0] for offset in (-1, 0, 1))
    return step[..., 0] + ((before - after) / (2 * (before - 2 * top + after))).clamp(-1, 1)
