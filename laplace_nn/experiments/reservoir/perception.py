"""The multilayer perceptron that gives the reservoir its cues and its feedback."""

from dataclasses import dataclass

import lightning
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from laplace_nn.core import checks
from laplace_nn.experiments.runner import Run
from laplace_nn.experiments.simulate import simulate

_RETINA = 32  # pictures are averaged down to at most this many pixels a side
_FLOOR = 1e-3  # whitening ignores variance below this share of the mean


@dataclass(frozen=True)
class Episodes:
    """The arguments of `ReservoirMemory.write`."""

    cues: Tensor  # [B,C]
    features: Tensor  # [B,T,F]
    frames: Tensor  # [B,T,N]


class Perceptron(lightning.LightningModule):
    """Names the object and, if it is given any `views`, the view, through a narrow layer."""

    def __init__(
        self, inputs: int, objects: int, views: int, hidden: int, features: int, rate: float
    ) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, features), nn.Tanh()
        )
        self.object = nn.Linear(features, objects)
        self.view = nn.Linear(features, views) if views else None
        self.rate = rate

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and the most likely object."""
        features = self.body(x)
        return features, self.object(features).argmax(-1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, objects, views = batch
        features = self.body(x)
        loss = functional.cross_entropy(self.object(features), objects)
        if self.view is not None:
            loss = loss + functional.cross_entropy(self.view(features), views)
        self.log("perceptron/loss", loss, on_step=False, on_epoch=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.rate)


def perceive(run: Run, pictures: Tensor, by_view: bool) -> tuple[Episodes, float]:
    """Train a perceptron on `pictures`. Returns an episode for each object, and the accuracy.

    Naming the objects alone gives features that barely change within an episode. With `by_view`
    it names the views too, from whitened pixels, so that the features set every frame apart.
    An episode's cue is the object that the perceptron sees in its first frame.
    """
    settings = run.cfg.perceptron
    sizes = {
        name: checks.count(f"perceptron.{name}", settings[name])
        for name in ("hidden", "features", "epochs", "batch_size")
    }
    objects, views, size, _ = pictures.shape
    x = functional.adaptive_avg_pool2d(pictures, min(size, _RETINA)).flatten(2).flatten(0, 1)
    x = x - x.mean(0)
    if not x.any():
        raise ValueError("the pictures are all the same")
    if by_view:
        covariance = x.T.double().cov().reshape(x.shape[1], -1)
        covariance.diagonal().add_(_FLOOR * covariance.diagonal().mean())
        root = torch.linalg.cholesky(covariance, upper=True)
        x = torch.linalg.solve_triangular(root, x.double(), upper=True, left=False).float()
    labels = torch.cartesian_prod(torch.arange(objects), torch.arange(views)).T

    rate = checks.positive("perceptron.learning_rate", settings.learning_rate)
    torch.manual_seed(run.cfg.seed)  # or it would depend on which variants ran before
    model = Perceptron(
        x.shape[1], objects, views if by_view else 0, sizes["hidden"], sizes["features"], rate
    )
    trainer = run.trainer(
        max_epochs=sizes["epochs"],
        enable_progress_bar=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    if trainer.world_size > 1:
        raise ValueError("this experiment trains one small network: use trainer.devices=1")
    trainer.fit(model, DataLoader(TensorDataset(x, *labels), sizes["batch_size"], shuffle=True))

    features, seen = simulate(run, model, model, x)
    cues = functional.one_hot(seen[::views], objects).float()
    episodes = Episodes(cues, features.unflatten(0, (objects, views)), pictures.flatten(2))
    return episodes, float((seen == labels[0]).float().mean())
