"""Write the state dicts of the forms of `LaplaceFuture` that release 0.1 lacked.

python -m tests.layers.stored.make_future NEW_FILE
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save

from laplace_nn import LaplaceFuture, Timescales

SYMBOLS = torch.tensor([[0, 1, 1, 2, 0, 1, 0], [2, 0, 1, -1, 0, 2, 1]])
GAPS = torch.tensor([1, 1.5, 0, 2.25, 9, 1.5, 0.5])


def futures():
    scales, settings = Timescales(4, 16, 3), {"rho": 0.8, "stateful": True}
    return torch.nn.ModuleDict(
        {
            "shared": LaplaceFuture(3, scales, horizon=6, shared=True, pairs="both", **settings),
            "listed": LaplaceFuture(600, scales, horizon=2, **settings),
            "next": LaplaceFuture(3, scales, rho=1, pairs="next"),
        }
    )


def written():
    layers = futures()
    for layer in layers.values():
        layer.write(SYMBOLS, GAPS)
    return layers


if __name__ == "__main__":
    with Path(sys.argv[1]).open("xb") as file:
        file.write(save(written().state_dict()))
