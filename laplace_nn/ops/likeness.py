"""How alike inputs are, once what all of a memory shares is set aside."""

from collections.abc import Iterator

import torch
from torch import Tensor

_ELEMENTS = 2**18  # of a block on the CPU, which then stays in cache
_DEVICE_ELEMENTS = 2**26  # elsewhere, where launches cost more than traffic
_FEW_FEATURES = 32
_FLOOR = 1e-3  # of a centred direction's length; the only scene of a memory is still like itself


def likeness(vectors: Tensor, order: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
    """The centred cosines `[B,U,K]` of `items` `[B,U,N]` with `vectors` `[B,K,N]`, taken in
    `order` `[B,K]`. Zeros are like nothing; the second result `[B,K]` is false for them.

    `vectors` may have any precision, and is never copied whole.
    """
    centre = centre_of(vectors, order, items.dtype)[:, None]
    units, present = directions(items)
    probes = units - centre
    scale = _inverse_length(probes) * present
    cosines, seen = [], []
    for block in _blocks(vectors, order, items.dtype):
        units, present = directions(block)
        centred = units - centre
        weight = _inverse_length(centred) * present
        cosines.append((probes @ centred.mT + _FLOOR**2) * weight[:, None])
        seen.append(present)
    return torch.cat(cosines, 2) * scale[..., None], torch.cat(seen, 1)


def centre_of(vectors: Tensor, order: Tensor, dtype: torch.dtype) -> Tensor:
    """The mean direction `[B,N]` on both sides of the changes in a stream.

    A plain mean would be whichever scene lasts longest, and centring would leave only its noise.
    """
    total = vectors.new_zeros(len(vectors), 1, vectors.shape[2], dtype=dtype)
    mass = total[..., :1]
    for block in _blocks(vectors, order, dtype, overlap=1):
        units, present = directions(block)
        change = (1 - torch.linalg.vecdot(units[:, 1:], units[:, :-1])).square()
        pad = torch.nn.functional.pad
        weight = ((pad(change, (1, 0)) + pad(change, (0, 1)) + 1e-20) * present)[:, None]
        total, mass = total + weight @ units, mass + weight.sum(2, keepdim=True)
    return (total / mass.clamp(min=1e-20))[:, 0]


def directions(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """`vectors` at unit length, and which of them are not zeros.

    Most of what many features share is taken out. In pixels that is the brightness, by which all
    dark scenes would be alike; in an embedding it is one direction among hundreds.
    """
    vectors = vectors - vectors.sum(-1, keepdim=True) / (vectors.shape[-1] + _FEW_FEATURES)
    length = torch.linalg.vector_norm(vectors, dim=-1)
    present = length > 0
    return vectors * torch.where(present, length, 1).reciprocal()[..., None], present


def _inverse_length(centred: Tensor) -> Tensor:
    return (torch.linalg.vector_norm(centred, dim=-1).square() + _FLOOR**2).rsqrt()


def _blocks(
    vectors: Tensor, order: Tensor, dtype: torch.dtype, overlap: int = 0
) -> Iterator[Tensor]:
    batch, steps, features = vectors.shape
    rows = torch.arange(batch, device=vectors.device)[:, None]
    if torch.compiler.is_compiling():
        yield vectors[rows, order].to(dtype)
        return
    elements = _ELEMENTS if vectors.is_cpu else _DEVICE_ELEMENTS
    length = max(16, elements // max(1, batch * features))
    for start in range(0, steps, length):
        yield vectors[rows, order[:, start : start + length + overlap]].to(dtype)
