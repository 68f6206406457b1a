"""The paper's synapses, `[B,rows,N target,N source,L]`, updated a block of steps at a time.

Row 0 is `M`, which never decays. The other rows are the episodic state `E`: all G * S of its
variables, or their coordinates in a reduced `basis` (see `basis.py`).
"""

import torch
from torch import Tensor

from laplace_nn.ops.discrete import BLOCK, DiscreteSystem
from laplace_nn.ops.history import Stream, Weigh, read_history
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.irregular import ages
from laplace_nn.ops.system import System, round_like


def no_decay(age: Tensor) -> Tensor:
    """The weighting of `M`: every step counts alike."""
    return torch.ones_like(age)[..., None]


def associate(
    discrete: DiscreteSystem,
    stream: Stream,
    weigh: Weigh,
    synapses: Tensor,
    mask: Tensor | None,
    *,
    roughly: bool = False,
) -> tuple[Tensor, Tensor]:
    """Add the stream's outer products (Eq. 5) to contiguous `synapses`, perhaps in place.

    `roughly` allows errors the size of float32's rounding against the largest weight.
    Returns the synapses and the final working-memory state.
    """
    durations = discrete.durations(stream.inputs, stream.gaps)
    age, state = ages(durations), stream.origin
    for steps, x, gaps in discrete.blocks(stream.inputs, stream.gaps, BLOCK):
        contexts, state = discrete.scan(x, gaps, state)
        weights = weigh(age[:, steps]) * durations[:, steps, None]
        target, mix = (
            synapses.view(
                x.shape[0], synapses.shape[1] * x.shape[2], x.shape[2] * contexts.shape[3]
            ),
            None,
        )
        in_place = on_host(synapses, contexts, weights) and not torch.is_grad_enabled()
        if roughly and in_place:
            weights, mix = _factorise(weights)
        left = (round_like(weights, synapses)[..., None] * x[:, :, None]).flatten(2).mT
        right = contexts.flatten(2).to(synapses)
        if mix is not None:
            products = (left @ right).view(x.shape[0], mix.shape[2], -1)
            synapses.flatten(2).baddbmm_(mix.to(synapses), products)
        elif in_place:
            target.baddbmm_(left, right)
        else:
            synapses = target.baddbmm(left, right).view(synapses.shape)
    if mask is not None:
        allowed = mask[..., None]
        synapses = synapses * allowed if torch.is_grad_enabled() else synapses.mul_(allowed)
    return synapses, state


def _factorise(weights: Tensor) -> tuple[Tensor, Tensor | None]:
    """Split `[B,T,rows]` into `[B,T,rank]` and `[B,rows,rank]`, where that saves work.

    Over a block that is old, the kernels are so smooth that a few curves span them all.
    """
    left, values, right = torch.linalg.svd(weights, full_matrices=False)
    rank = max(1, int((values > 1e-6 * values[:, :1]).sum(1).max()))
    if 2 * rank > weights.shape[2]:
        return weights, None
    return left[..., :rank] * values[:, None, :rank], right[:, :rank].mT


def fold(
    discrete: DiscreteSystem,
    episodic: System,
    basis: Tensor | None,
    stream: Stream,
    synapses: Tensor,
    mask: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Let the stream's time pass, and learn from it (Eq. 6, 10). `synapses` is left as it was."""

    def weigh(age: Tensor) -> Tensor:
        states = episodic.impulse(age).flatten(-2)
        return torch.cat([no_decay(age), states if basis is None else states @ basis[0].T], -1)

    propagator = episodic.propagator(discrete.durations(stream.inputs, stream.gaps).sum(1))
    if basis is None:
        grouped = synapses[:, 1:].flatten(2).unflatten(1, propagator.shape[1:3])
        decayed = (round_like(propagator, synapses) @ grouped).flatten(1, 2)
        aged = torch.cat([synapses[:, :1].flatten(2), decayed], 1)
    else:
        project, lift = basis.unflatten(-1, propagator.shape[1:3])
        moved = torch.einsum("bgst,qgt->bgsq", propagator, lift)
        reduced = _behind_first_row(torch.einsum("rgs,bgsq->brq", project, moved))
        aged = round_like(reduced, synapses) @ synapses.flatten(2)
    aged = aged.view(synapses.shape)
    return associate(discrete, stream, weigh, aged, mask, roughly=basis is not None)


def _behind_first_row(matrix: Tensor) -> Tensor:
    """The block matrix that leaves `M` alone and applies `matrix` to the other rows."""
    padded = torch.nn.functional.pad(matrix, (1, 0, 1, 0))
    first = torch.arange(padded.shape[-1], device=matrix.device) == 0
    return padded + (first[:, None] & first)


def probe(synapses: Tensor, queries: Tensor) -> Tensor:
    """Eq. 9 for every row: queries `[B,D,N,L]` give `[B,rows,D,N]`."""
    answers = synapses.flatten(3).flatten(1, 2) @ queries.flatten(2).mT.to(synapses)
    return answers.unflatten(1, synapses.shape[1:3]).mT


def recall(
    discrete: DiscreteSystem,
    episodic: System,
    basis: Tensor | None,
    stream: Stream,
    synapses: Tensor | None,
    mask: Tensor | None,
    queries: Tensor,
    pointers: Tensor | None,
) -> Tensor:
    """Eq. 13 at the units `pointers` `[B,A]`, or at all, over the synapses and the stream since."""

    def weigh(age: Tensor) -> Tensor:
        kernel = episodic.kernel(age)
        return kernel if pointers is None else kernel.take_along_dim(pointers[:, None], 2)

    queries = queries.to(stream.inputs)
    y = read_history(discrete, stream, queries, weigh, mask)
    if synapses is None:
        return y
    elapsed = discrete.durations(stream.inputs, stream.gaps).sum(1)
    older = _read_episodes(episodic, basis, probe(synapses[:, 1:], queries), elapsed).to(y)
    return y + (older if pointers is None else older.take_along_dim(pointers[..., None, None], 1))


def _read_episodes(episodic: System, basis: Tensor | None, answers: Tensor, age: Tensor) -> Tensor:
    """Invert (Eq. 12) what `probe` gave for rows 1 and up, `age` `[B]` after they were written.

    Returns `[B,Le,D,N]`.
    """
    readout = episodic.readout(age)
    if basis is None:
        grouped = answers.unflatten(1, (readout.shape[1], -1))
        return torch.einsum("bgus,bgsdn->bgudn", round_like(readout, answers), grouped).flatten(
            1, 2
        )
    lift = basis[1].unflatten(-1, (readout.shape[1], -1))
    reduced = torch.einsum("bgus,rgs->bgur", readout, lift).flatten(1, 2)
    return torch.einsum("bar,brdn->badn", round_like(reduced, answers), answers)
