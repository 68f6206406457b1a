"""How every model of a benchmark is trained: as nanoGPT does it."""

from functools import partial
from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR

from laplace_nn.core.schedule import warm_cosine
from laplace_nn.experiments.training.learner import Learner

_BETAS = (0.9, 0.99)

pace = partial(warm_cosine, in_turn=True)


class Benchmark(Learner):
    """AdamW that decays matrices only, with a cosine down to `training.final_rate` of the peak."""

    def configure_optimizers(self) -> Any:
        training = self.settings["training"]
        groups: list[dict[str, Any]] = [
            {"params": [weight for weight in self.parameters() if weight.ndim > 1]},
            {"params": [w for w in self.parameters() if w.ndim <= 1], "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(
            groups, self.learning_rate, _BETAS, weight_decay=training["weight_decay"], foreach=True
        )
        total = self.epochs * self.steps_per_epoch
        schedule = LambdaLR(optimizer, partial(pace, total=total, final=training["final_rate"]))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def setup(self, stage: str) -> None:
        # Gradients that fade over many steps become denormal, which slows a peer many times over.
        torch.set_flush_denormal(True)

    def teardown(self, stage: str) -> None:
        torch.set_flush_denormal(False)
