"""One model with every kind of layer in it, for tools that are slow to start."""

import torch
from torch import nn

from laplace_nn import (
    EdgeBumpAttractor,
    EpisodicTimeline,
    InverseLaplace,
    LaplaceEncoder,
    ReservoirMemory,
    Timescales,
)
from tests.layers.cases import FEATURES, all_cases


class Zoo(nn.ModuleDict):
    """The main cases, and the layers that take other input. It gives every layer's output."""

    def __init__(self, stateful=False):
        layers = {case.name: case.build(stateful=stateful) for case in all_cases() if case.thorough}
        scales, mask = Timescales(4, 16, 3, 3), torch.eye(FEATURES, device="cpu") == 0
        layers |= {
            "inverse": nn.Sequential(LaplaceEncoder(scales, 1, stateful), InverseLaplace(scales)),
            "masked": EpisodicTimeline(FEATURES, scales, scales, 1, "auto", stateful, mask=mask),
            "attractor": EdgeBumpAttractor(stateful=stateful),
            "reservoir": ReservoirMemory(2, FEATURES, FEATURES, n_neurons=20, substeps=2),
        }
        super().__init__(layers)

    def forward(self, x):
        calls = {
            "attractor": lambda: self["attractor"](x[..., 0]),
            "reservoir": lambda: self["reservoir"].trajectory(x[:, 0], x.shape[1], x),
        }
        return {name: calls[name]() if name in calls else layer(x) for name, layer in self.items()}

    @torch.no_grad()
    def trained(self):
        """With other weights than a new one has."""
        for parameter in self.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
        return self


def signal(batch=2, steps=12):
    return torch.rand(batch, steps, FEATURES)


def assert_same(value, expected):
    torch.testing.assert_close(value, expected, rtol=0, atol=0)
