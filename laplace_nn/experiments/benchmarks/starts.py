"""Other first weights: our mixer without its wired start, and Mamba-2 with one."""

from typing import Any

import torch
from torch import nn

from laplace_nn.experiments.benchmarks.peers import Mamba2
from laplace_nn.layers.laplace_mixer import LaplaceMixer
from laplace_nn.ops.mixer.units import TAP_GAIN

_OUTPUT = 0.05


@torch.no_grad()
def random_mixer(d_model: int, **settings: Any) -> LaplaceMixer:
    """With no head that starts on what followed what: all are drawn alike, and nothing is tied."""
    mixer = LaplaceMixer(d_model, **settings)
    mixer.in_proj.reset_parameters()
    nn.init.normal_(mixer.out_proj.weight, std=0.01)
    for taps in (mixer.input_taps, mixer.taps):
        taps.uniform_(-0.5, 0.5).div_(TAP_GAIN)
    mixer.input_taps[-1] = 1 / TAP_GAIN
    mixer.offsets[-3 * mixer.heads : -2 * mixer.heads] = 1  # the write gates
    mixer.offsets[-mixer.heads :] = 0  # the share of what never fades
    mixer.log_scale.zero_()
    mixer.recall_gain.fill_(0.5)
    return mixer


@torch.no_grad()
def redrawn_mixer(d_model: int, **settings: Any) -> LaplaceMixer:
    """As GPT-2's `apply(init)` leaves it."""
    mixer = LaplaceMixer(d_model, **settings)
    for projection in (mixer.in_proj, mixer.out_proj):
        nn.init.normal_(projection.weight, std=0.02)
    nn.init.zeros_(mixer.in_proj.bias)
    return mixer


@torch.no_grad()
def wired_mamba2(d_model: int, **settings: Any) -> Mamba2:
    """Wired as our mixer is, after Trockman et al. (2024, arXiv:2410.11135).

    B is C one step late, nothing decays, and the output is the way back from the values.
    """
    layer = Mamba2(d_model, **settings)
    mamba: Any = layer.mamba
    inner, state = mamba.intermediate_size, mamba.ssm_state_size
    _, values, keys, queries, steps = mamba.in_proj.weight.split(
        [inner, inner, state, state, mamba.num_heads]
    )
    keys.copy_(nn.init.orthogonal_(queries))
    mamba.out_proj.weight.copy_(_OUTPUT * nn.init.orthogonal_(values).T)
    steps.mul_(0.1)
    taps = mamba.conv1d.weight.mul_(0.1)[:, 0]
    taps[:inner, -1] += 1
    taps[inner : inner + state, -2] += 1
    taps[inner + state :, -1] += 1
    mamba.conv1d.bias.zero_()
    mamba.A_log.fill_(-8)
    mamba.dt_bias.fill_(0.5)
    return layer
