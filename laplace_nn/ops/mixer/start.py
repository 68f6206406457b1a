"""The first weights of a `LaplaceMixer`."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.ops.mixer import units

_GAIN = 0.5  # of the first weights; the norms undo it, so smaller ones just learn faster


@torch.no_grad()
def wire(layer: Any, sizes: list[int]) -> None:
    """Start the last head on what followed what, and the others as averages of the recent past.

    Half of the input's features start mixed over time, and the last head reads only the rest.
    Its query is the present step and its key the one before, through the same projection. Its
    recall is normalised however faint, its gates are ajar, and its output is the way back from
    its values. From unrelated weights, recall by content is found only after a long plateau;
    in every head, that start would be noise to a model that needs none.

    `sizes` are those of the queries, keys, values, write gates, centres and shares.
    """
    value_size = sizes[2] // layer.heads
    last_keys, last_values = slice(-layer.key_size, None), slice(-value_size, None)
    mixed = layer.d_model // 2
    nn.init.normal_(layer.input_taps, std=0.6)[:, mixed:] = 0
    layer.input_taps[-1] = 1
    weight = nn.init.normal_(layer.in_proj.weight, std=_GAIN / math.sqrt(layer.d_model))
    queries, keys, values, *_ = weight[: sum(sizes)].split(sizes)
    for part, last in ((queries, last_keys), (values, last_values)):
        _orthogonal(part)[last] = 0
        _orthogonal(part[last, mixed:])
    keys.copy_(queries)
    weight[last_values] *= 0.2  # of the output gate
    if layer.in_proj.bias is not None:
        nn.init.zeros_(layer.in_proj.bias)[last_values] = 0.3

    taps = nn.init.uniform_(layer.taps, -0.5, 0.5).split(sizes, 1)
    query_taps, key_taps = (part[:, last_keys] for part in taps[:2])
    for part, tap in ((query_taps, -1), (key_taps, -2), (taps[4], -1), (taps[5], -1)):
        part.mul_(0.1)[tap] += 1
    taps[2][:, last_values].mul_(0.25)[-1] += 1
    taps[3][:, -1] *= 0.5
    nn.init.normal_(layer.out_proj.weight, std=0.11 / math.sqrt(len(values)))
    layer.out_proj.weight[:, last_values] = 0.5 * (values.T * taps[2][-1])[:, last_values]
    for part in (layer.input_taps, layer.taps):
        part.div_(units.TAP_GAIN)

    *matching, direct, write, centre, share = layer.offsets.split(sizes)
    for part in matching:
        part.fill_(0.3)[last_keys] = 0
    direct.uniform_(-0.5, 0.5)[last_values] = 0
    write.fill_(1)[-1] = 0.5
    centre.copy_(4 * torch.linspace(1, 0, layer.heads).flip(0) ** 1.5)
    share.fill_(-2)[-1] = 2
    nn.init.zeros_(layer.log_width)
    nn.init.zeros_(layer.surround)
    nn.init.zeros_(layer.log_scale)[-1] = 5
    nn.init.constant_(layer.recall_gain, 0.5)[last_values] = 0.15


def _orthogonal(weight: Tensor) -> Tensor:
    """Fill `weight` through float32, since QR refuses half precision."""
    return weight.copy_(nn.init.orthogonal_(torch.empty_like(weight, dtype=torch.float32), _GAIN))
