"""Write the state dicts of a mixer and an RNN in mid-stream, with what each answered next.

python -m tests.layers.stored.make_mixer NEW_FILE
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save

from laplace_nn import LaplaceMixer, LaplaceRNN

SIGNAL = torch.arange(180.0).view(2, 30, 3).square().sin()


def mixers():
    settings = {"reach": 32, "heads": 2, "key_size": 4, "stateful": True}
    rnn = LaplaceRNN(3, 4, 2, batch_first=True, **settings)
    return torch.nn.ModuleDict({"mixer": LaplaceMixer(3, **settings), "rnn": rnn})


@torch.no_grad()
def answers(layers):
    return {"answers/mixer": layers["mixer"](SIGNAL), "answers/rnn": layers["rnn"](SIGNAL)[0]}


if __name__ == "__main__":
    layers = mixers()
    for weight in layers.parameters():
        weight.data.add_(0.1 * torch.randn_like(weight))
    answers(layers)
    state = {key: value.clone() for key, value in layers.state_dict().items()}
    with Path(sys.argv[1]).open("xb") as file:
        file.write(save(state | answers(layers)))
