"""The Lightning module that writes each trial's stream, and asks it in every way."""

from collections.abc import Sequence

import lightning
import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline
from laplace_nn.experiments.episode_retrieval.trials import Trial
from laplace_nn.ops.irregular import ages

METHODS = {
    "replay": "replay",
    "recall": "recall (Eq. 13)",
    "associative": "plain M",
    "nearest": "nearest frame",
    "nearest_by_age": "nearest frame, by age",
}
_IDENTICAL = 0.9999


def _whitening(centred: Tensor) -> Tensor:
    """`[N,N]`, which evens out the variances. The mean one is added, so noise is not blown up."""
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    return axes * (variances + variances.mean()).rsqrt()


class Retriever(lightning.LightningModule):
    """A step gives each method's share of right next frames, at each of `age_errors`."""

    def __init__(
        self, memory: EpisodicTimeline, age_errors: Sequence[float], whiten: bool = False
    ) -> None:
        super().__init__()
        self.memory, self.age_errors, self.whiten = memory, list(age_errors), whiten

    def predict_step(self, trial: Trial) -> dict[str, list[float]]:
        # All methods get centred frames, without which `recall` and `M` would stand no chance.
        shown = trial.inputs.any(1, keepdim=True)
        centre = trial.inputs.sum(0) / shown.sum()
        inputs = ((trial.inputs - centre) * shown).to(self.dtype)
        cues = (trial.cues - centre).to(self.dtype)
        if self.whiten:
            axes = _whitening(inputs)
            inputs, cues = inputs @ axes, cues @ axes
        self.memory.reset()
        self.memory.write(inputs[None], trial.gaps)

        frames, age = normalize(inputs, dim=1), ages(trial.gaps)
        errors = age.new_tensor(self.age_errors)[:, None]
        right = dict.fromkeys(METHODS, torch.zeros_like(errors[:, 0]))
        for cue, sights, signs in zip(cues, trial.sights, trial.signs, strict=True):
            ago = age[sights] * (1 + signs * errors)  # [errors, sights]
            answers = self._ask(cue, ago.flatten(), frames, age)
            for method, answer in answers.items():
                # An answer names the stored frame that it is most like.
                named = frames[(answer.to(frames) @ frames.T).argmax(1)] * answer.any(1)[:, None]
                named = named.expand(ago.numel(), -1).unflatten(0, ago.shape)
                hits = (named * frames[sights + 1]).sum(-1) >= _IDENTICAL
                right[method] = right[method] + hits.sum(1)
        return {method: (hits / trial.sights.numel()).tolist() for method, hits in right.items()}

    def _ask(self, cue: Tensor, ago: Tensor, frames: Tensor, age: Tensor) -> dict[str, Tensor]:
        """The next frame by each method: `[A,N]`, or `[1,N]` if it takes no pointer."""
        memory, scales = self.memory, self.memory.episodic
        cosines = frames[:-1] @ normalize(cue[-1], dim=0)
        off_pointer = (age[:-1] / ago[:, None]).log().abs()
        on_timeline = ago.clamp(scales.tau_min, scales.tau_max)
        return {
            "replay": memory.replay(ago, 1, cue[None])[0, :, 0],
            "recall": memory.recall(on_timeline, 1, cue[None])[0, :, 0],
            "associative": memory.predict(1, cue[None])[0],
            "nearest": frames[cosines.argmax()[None] + 1],
            "nearest_by_age": frames[(cosines - off_pointer).argmax(1) + 1],
        }
