"""Each network maps a stream `[B,T,in_features]` to its guess of the outcome, `[B,item_size]`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from laplace_nn.core.timescales import Timescales
from laplace_nn.experiments.benchmarks import peers
from laplace_nn.layers.episodic_block import EpisodicBlock
from laplace_nn.layers.laplace_mixer import LaplaceMixer
from laplace_nn.ops.mixer.units import TAP_GAIN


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


class Mixer(nn.Module):
    """One `LaplaceMixer` with one head, and the head starts that the episodic block has.

    Its convolutions count steps and not time, so they are held: keys are the change from a step to
    the next, which is `transient` writing, and all else sees the present step. It starts as a plain
    recall by age, with an open gate, a faint direct path and no unit that never fades.
    """

    def __init__(self, in_features: int, item_size: int, reach: float) -> None:
        super().__init__()
        self.item_size = item_size
        self.mixer = mixer = LaplaceMixer(in_features, reach, heads=1, key_size=item_size)
        sizes = mixer._sizes  # queries, keys, values, write gate, centre, share; the gate follows
        with torch.no_grad():
            for taps in (mixer.input_taps, mixer.taps):
                taps.requires_grad_(False).zero_()[-1] = 1 / TAP_GAIN
            _, key_taps, _, _, centre_taps, _ = mixer.taps.split(sizes, 1)
            key_taps[-2], key_taps[-1] = 1 / TAP_GAIN, -1 / TAP_GAIN
            centre_taps *= 3  # the centre has octaves to go, and so needs a longer lever
            queries, keys, values, *_ = mixer.in_proj.weight.zero_()[: sum(sizes)].split(sizes)
            keys.copy_(nn.init.orthogonal_(queries, 0.5))
            mixer.out_proj.weight.copy_(nn.init.orthogonal_(values, 0.5).T)
            mixer.recall_gain.fill_(3)
            mixer.in_proj.bias[sum(sizes) :] = 2
            mixer.offsets[-2:] = torch.tensor([3, -20])  # a centre of 16 steps, and no share
            mixer.log_width.fill_(-0.5)
            mixer.surround.fill_(0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.mixer(x)[:, -1, : self.item_size]


class Mamba2(nn.Module):
    """One Mamba-2 layer, read as `Mixer` is."""

    def __init__(self, in_features: int, item_size: int, **settings: Any) -> None:
        super().__init__()
        self.item_size, self.mamba = item_size, peers.Mamba2(in_features, **settings)

    def forward(self, x: Tensor) -> Tensor:
        return self.mamba(x)[:, -1, : self.item_size]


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
