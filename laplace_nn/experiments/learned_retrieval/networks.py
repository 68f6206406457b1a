"""Each network maps a stream `[B,T,in_features]` to its guess of the outcome, `[B,item_size]`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from laplace_nn.core.timescales import Timescales
from laplace_nn.experiments.benchmarks.backbone import MakeMixer
from laplace_nn.layers.episodic_block import EpisodicBlock


class Episodic(nn.Module):
    """One `EpisodicBlock`, and nothing else."""

    def __init__(
        self,
        in_features: int,
        item_size: int,
        working: dict[str, Any],
        episodic: dict[str, Any],
        **settings: Any,
    ) -> None:
        super().__init__()
        scales = Timescales(**working), Timescales(**episodic)
        self.block = EpisodicBlock(in_features, item_size, *scales, **settings)

    def forward(self, x: Tensor) -> Tensor:
        return self.block.last(x)


class Associative(EpisodicBlock):
    """The same projections and contexts, in synapses that weigh every age alike (Eq. 9)."""

    def __init__(
        self, in_features: int, item_size: int, working: dict[str, Any], **settings: Any
    ) -> None:
        scales = Timescales(**working)
        super().__init__(in_features, item_size, scales, scales, **settings)
        del self.centre, self.log_width  # there is no pointer

    def forward(self, x: Tensor, dt: None = None) -> Tensor:  # type: ignore[override]
        query = self._per_head(self.query(x[:, -1])) / self.head_size**0.5
        return self._recall(x, None, query, query.new_ones(()))


class Mixed(nn.Module):
    """A projection that starts by keeping the item, and one layer such as `LaplaceMixer`."""

    def __init__(self, in_features: int, item_size: int, mixer: MakeMixer) -> None:
        super().__init__()
        self.project, self.mixer = nn.Linear(in_features, item_size), mixer(item_size)
        nn.init.eye_(self.project.weight[:, :-2])  # the query's two features start at random

    def forward(self, x: Tensor) -> Tensor:
        return self.mixer(self.project(x))[:, -1]


class GRU(nn.Module):
    def __init__(self, in_features: int, item_size: int, width: int) -> None:
        super().__init__()
        self.gru = nn.GRU(in_features, width, batch_first=True)
        self.output = nn.Linear(width, item_size)

    def forward(self, x: Tensor) -> Tensor:
        return self.output(self.gru(x)[1][0])


class Transformer(nn.Module):
    """One Transformer layer with one head, in which the last step attends to all.

    It is given the head starts that the episodic block has. Its keys are a learned mix of a step
    and the one before (smeared keys, Olsson et al., 2022), which spares it a second layer. Its
    queries begin as its keys, and its output as the way back from its values. A position is the
    logarithm of the age and its square, from which it can form a Gaussian pointer at any age.
    `transient` ties the mix as in `EpisodicBlock`.
    """

    def __init__(
        self, in_features: int, item_size: int, width: int, hidden: int, transient: bool
    ) -> None:
        super().__init__()
        self.query, self.key, self.value = (nn.Linear(in_features, width, False) for _ in range(3))
        self.position = nn.Linear(in_features, 2)  # the query's part that meets the positions
        self.before = nn.Parameter(torch.ones(()))
        self.present = None if transient else nn.Parameter(torch.zeros(()))
        self.output = nn.Linear(width, item_size, bias=False)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(item_size),
            nn.Linear(item_size, hidden),
            nn.GELU(),
            last := nn.Linear(hidden, item_size),
        )
        nn.init.orthogonal_(self.key.weight)
        nn.init.orthogonal_(self.value.weight)
        with torch.no_grad():
            self.query.weight.copy_(self.key.weight)
            self.output.weight.copy_(self.value.weight.T[:item_size])
            for weight in (*last.parameters(), *self.position.parameters()):
                weight.zero_()

    def forward(self, x: Tensor) -> Tensor:
        # With one query, it is cheaper to project it back than to form every key and value.
        query = self.query(x[:, -1]) @ self.key.weight / self.key.out_features**0.5
        products = (x @ query[..., None])[..., 0]
        present = -self.before if self.present is None else self.present
        logits = present * products + self.before * pad(products, (1, -1))
        age = torch.arange(x.shape[1] - 1, -1, -1, device=x.device).clamp(min=1)
        place = (age / 16).log().to(x)
        logits = logits + self.position(x[:, -1]) @ torch.stack([place, place.square()])
        y = self.output(self.value((logits.softmax(1)[:, None] @ x)[:, 0]))
        return y + self.feed_forward(y)
