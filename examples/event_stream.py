"""Learn what comes next in a stream of events, and when, with `LaplaceMixer` and `TimelineHead`.

python examples/event_stream.py [--steps 300]
"""

import argparse

import torch
from torch import Tensor, nn

from laplace_nn import LaplaceMixer, TimelineHead

NAMES = ["opened", "checked", "fixed", "escalated"]


def tickets(count: int) -> tuple[Tensor, Tensor]:
    """Events `[B,3]`, and the hours before each. A ticket that is checked within 2 hours is fixed
    about 1 hour later. One that waited longer is escalated, after about 24."""
    checked = 2 * torch.randn(count).exp()
    late = checked > 2
    ended = torch.where(late, 24, 1) * (0.2 * torch.randn(count)).exp()
    events = torch.stack([torch.zeros(count), torch.ones(count), 2 + late], 1).long()
    return events, torch.stack([torch.zeros(count), checked, ended], 1)


class Model(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed = nn.Embedding(len(NAMES), width)
        self.mixer = LaplaceMixer(width, events=True, dt=2.0)  # it reads its gaps; 2 is typical
        self.head = TimelineHead(width, len(NAMES), shortest=0.05, longest=100)

    def forward(self, events: Tensor, gaps: Tensor) -> Tensor:
        x = self.embed(events)
        return x + self.mixer(x, dt=gaps)  # give mask= too, if rows are padded


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
steps = parser.parse_args().steps

torch.manual_seed(0)
model = Model()
optimiser = torch.optim.AdamW(model.parameters(), lr=3e-3)
for _ in range(steps):
    events, gaps = tickets(64)
    future = model.head(model(events[:, :-1], gaps[:, :-1]))
    optimiser.zero_grad()
    (-future.log_prob(events[:, 1:], gaps[:, 1:]).mean()).backward()
    optimiser.step()

with torch.no_grad():
    for hours in (0.5, 6):  # the same two events, with another gap
        future = model.head(model(torch.tensor([[0, 1]]), torch.tensor([[0.0, hours]]))[0, -1])
        event = int(future.probs.argmax())
        early, median, late = future.quantile(torch.tensor([0.1, 0.5, 0.9]), event=event)
        print(
            f"checked after {hours} h: {NAMES[event]} ({future.probs[event]:.0%}) "
            f"in {median:.1f} h, most likely from {early:.1f} to {late:.1f}"
        )
