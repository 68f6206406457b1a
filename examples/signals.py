"""Train `SignalMixer` at one rate and one pace, and test it at others.

python examples/signals.py [--steps 200]
"""

import argparse
from itertools import permutations

import torch
from torch import Tensor, nn

from laplace_nn import SignalMixer

ORDERS = torch.tensor(list(permutations([0.25, 0.5, 0.75])))  # when each of three sensors peaks


def gestures(
    count: int, rate: float = 50, pace: float = 1, lost: float = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """Samples `[B,T,3]`, the seconds before each, and which of six orders they show."""
    labels, steps = torch.randint(len(ORDERS), (count,)), round(rate / pace)
    kept = torch.rand(count, steps).argsort(1)[:, : round(steps * (1 - lost))].sort(1).values
    times = (kept + 1) / rate
    peaks = ORDERS[labels] + 0.03 * torch.randn(count, 3)
    x = (-(((pace * times[..., None] - peaks[:, None]) / 0.1) ** 2)).exp()
    return x + 0.05 * torch.randn_like(x), times.diff(prepend=torch.zeros(count, 1)), labels


class Classifier(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed, self.norm = nn.Linear(3, width), nn.LayerNorm(width)
        self.mixer = SignalMixer(width, dt=1 / 50)  # the typical gap, in seconds
        self.head = nn.Linear(width, len(ORDERS))

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        x = self.embed(x)
        x = x + self.mixer(self.norm(x), dt=dt)
        # Pool by time. A mean over the steps would count dense stretches more.
        weights = (dt + nn.functional.pad(dt[:, 1:], (0, 1)))[..., None]
        return self.head((x * weights).sum(1) / weights.sum(1))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
steps = parser.parse_args().steps

torch.manual_seed(0)
model = Classifier()
optimiser = torch.optim.AdamW(model.parameters(), lr=1e-2)
for _ in range(steps):
    x, dt, labels = gestures(32)
    optimiser.zero_grad()
    nn.functional.cross_entropy(model(x, dt), labels).backward()
    optimiser.step()

tests = {
    "as trained, 50 Hz": gestures(200),
    "at 200 Hz": gestures(200, rate=200),
    "half the samples lost": gestures(200, lost=0.5),
    "three times as slow": gestures(200, pace=1 / 3),
    "twice as fast": gestures(200, pace=2),
}
with torch.no_grad():
    for name, (x, dt, labels) in tests.items():
        print(f"{name}: {(model(x, dt).argmax(1) == labels).float().mean():.0%} right")
