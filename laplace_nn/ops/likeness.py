"""How alike inputs are, once what much of a memory shares is set aside."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

_ELEMENTS = 2**18  # of a block on the CPU, which then stays in cache
_DEVICE_ELEMENTS = 2**26  # elsewhere, where launches cost more than traffic
_SAMPLE = 2048  # inputs, from which a space is worked out
_AXES = 32  # only the leading axes have more variance than the ridge, and so need shrinking
_ITERATIONS = 2  # of the search for those axes
_RIDGE = 0.5  # of the typical axis's variance; any less magnifies the axes that hold only noise
_FEW_AXES = 6.0  # under about this many, the leading axes are the scenes themselves, and stay
_FEW_FEATURES = 32
_FLOOR = 1e-3  # of a centred direction's length; the only scene of a memory is still like itself


class Space(NamedTuple):
    """A memory's own measure of likeness: a cosine, around its centre and partly whitened.

    What many scenes share says little about which one a cue shows. So an axis of variance `v`
    is shrunk by `sqrt(r / (v + r))`, where the ridge `r` is about the typical leading variance.
    """

    centre: Tensor  # [B,1,N]
    axes: Tensor  # [B,N,R], orthonormal
    shrink: Tensor  # [B,R,R], applied to the coordinates along them
    jumpiness: Tensor  # [B], how far its changes go: 1 if as far as any two scenes are apart
    narrowness: Tensor  # [B], one over the number of axes along which scenes differ

    @classmethod
    @torch.no_grad()
    def of(cls, vectors: Tensor, order: Tensor, count: Tensor, dtype: torch.dtype) -> Self:
        """From `vectors` `[B,K,N]`, of which the last `count` `[B,1]` in `order` are inputs."""
        size = min(_SAMPLE, order.shape[1])
        back = torch.arange(size, device=order.device) * count.clamp(min=size) // size
        index = order.gather(1, order.shape[1] - 1 - back)
        units, present = directions(pick(vectors, index).to(dtype))

        # Inputs count by the change beside them, or the centre would be the longest scene.
        inside = back < count
        step = (units[:, 1:] - units[:, :-1]).square().sum(2) / 2
        change = step.square() * inside[:, 1:]
        weight = functional.pad(change, (1, 0)) + functional.pad(change, (0, 1)) + 1e-20
        weight = weight * (present & inside)
        weight = (weight / weight.sum(1, keepdim=True).clamp(min=1e-20))[..., None]
        centre, pairs = weight.mT @ units, (1 - weight.square().sum((1, 2))).clamp(min=0.5)
        spread = (units - centre) * weight.sqrt()

        axes = _any_axes(spread)
        for _ in range(_ITERATIONS):
            axes = torch.linalg.qr(spread.mT @ (spread @ axes) + _FLOOR**2 * axes).Q
        along = spread @ axes
        covariance, eye = along.mT @ along, torch.diag_embed(torch.ones_like(along[:, 0]))
        total = spread.square().sum((1, 2), keepdim=True) + _FLOOR**2
        typical = covariance.square().sum((1, 2), keepdim=True) / total
        ridge = typical * (_RIDGE + (_FEW_AXES * typical / total).square() / 2) + _FLOOR**2
        root = torch.linalg.cholesky_ex(eye + covariance / ridge).L
        shrink = torch.linalg.solve_triangular(root.mT, eye, upper=True)
        jump = (change * step).sum(1) / (change.sum(1) + 1e-20) * pairs / total.flatten()
        return cls(centre, axes, shrink, jump.clamp(max=1), (typical / total).flatten())

    def units(self, vectors: Tensor) -> Tensor:
        """`[B,U,N]` as `[B,U,N+1]`, whose dot products are their likeness. Zeros stay zeros."""
        units, present = directions(vectors.to(self.centre))
        centred = units - self.centre
        along = centred @ self.axes
        white = centred + (along @ self.shrink - along) @ self.axes.mT
        return (
            functional.normalize(functional.pad(white, (0, 1), value=_FLOOR), dim=-1)
            * present[..., None]
        )

    def likeness(self, vectors: Tensor, order: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
        """`units(vectors) @ items.mT`, `[B,K,U]`, in `order`; and `[B,K]`, false for zeros.

        `vectors` may have any precision, and is neither whitened nor copied whole.
        """
        along = items[..., :-1] @ self.axes
        probes = items[..., :-1] + (along @ self.shrink.mT - along) @ self.axes.mT
        columns, floor = torch.cat([probes.mT, self.axes], 2), _FLOOR * items[:, None, :, -1]
        cosines, seen = [], []
        for index in blocks(order, vectors.shape[2]):
            units, present = directions(pick(vectors, index).to(items))
            centred = units - self.centre
            dots, along = (centred @ columns).split([items.shape[1], self.axes.shape[2]], 2)
            squared = _squared(centred) - _squared(along) + _squared(along @ self.shrink)
            weight = (squared.clamp(min=0) + _FLOOR**2).rsqrt() * present
            cosines.append((dots + floor) * weight[..., None])
            seen.append(present)
        return torch.cat(cosines, 1), torch.cat(seen, 1)


def directions(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """`vectors` at unit length, and which of them are not zeros.

    Most of what many features share is taken out. In pixels that is the brightness, by which all
    dark scenes would be alike; in an embedding it is one direction among hundreds.
    """
    vectors = vectors - vectors.sum(-1, keepdim=True) / (vectors.shape[-1] + _FEW_FEATURES)
    length = torch.linalg.vector_norm(vectors, dim=-1)
    present = length > 0
    return vectors * torch.where(present, length, 1).reciprocal()[..., None], present


def pick(rows: Tensor, index: Tensor) -> Tensor:
    """`rows[b, index[b]]` for `rows` `[B,K,N]` and `index` `[B,...]`."""
    if len(rows) == 1:  # several times faster
        return rows[0].index_select(0, index.flatten()).unflatten(0, index.shape)
    batch = torch.arange(len(rows), device=rows.device)
    return rows[batch.view(-1, *[1] * (index.ndim - 1)), index]


def blocks(values: Tensor, width: int) -> tuple[Tensor, ...]:
    """Cut `values` `[B,K]`, for each of which the work holds `width` numbers."""
    if torch.compiler.is_compiling():
        return (values,)
    elements = _ELEMENTS if values.is_cpu else _DEVICE_ELEMENTS
    return values.split(max(16, elements // max(1, len(values) * width)), 1)


def _squared(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1).square()


def _any_axes(like: Tensor) -> Tensor:
    """`[N,R]` in general position, without touching the random state."""
    features = torch.arange(1, like.shape[2] + 1, device=like.device, dtype=like.dtype)
    return ((features[:, None] * features[:_AXES]).sqrt() * 1000).sin()
