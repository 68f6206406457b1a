"""Reset, reorder or set aside the state of every layer inside a model, at once.

A stream is what a layer holds for each batch row, from `stateful=True` or from `write`. What all
rows share, such as the episodes of a `ReservoirMemory`, is no stream, and stays.

Examples:
    >>> from laplace_nn import Timescales, WorkingMemory, streams
    >>> model = nn.Sequential(WorkingMemory(Timescales(5, 50, 4), stateful=True))
    >>> _ = model(torch.ones(2, 10, 3))
    >>> streams.select(model, [1, 1, 0])
    >>> model(torch.ones(3, 1, 3)).shape
    torch.Size([3, 1, 3, 4])
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.core.module import LaplaceModule

__all__ = ["fresh", "reset", "select"]


def reset(model: nn.Module, mask: Tensor | None = None) -> None:
    """Start new streams.

    Args:
        model: any module. It may be a layer itself, or hold none.
        mask: boolean `[B]`, true for the batch rows to forget. None forgets all, and frees the
            batch size.

    Raises:
        ValueError: if `mask` does not fit one of the layers. Then none has changed.
    """
    layers = [layer for layer in _layers(model) if layer.holds_stream]
    if mask is not None:
        for layer in layers:
            layer._check_mask(mask)
    for layer in layers:
        layer.reset(mask)


def select(model: nn.Module, rows: Tensor | Sequence[int]) -> None:
    """Reorder, repeat or drop batch rows, as beam search does.

    Args:
        model: any module.
        rows: whole numbers `[B']`. Row `i` goes on from what was row `rows[i]`.

    Raises:
        ValueError: if a layer has no such row. Then none has changed.
    """
    index = torch.as_tensor(rows)
    if index.ndim != 1 or (len(index) and index.dtype not in (torch.int32, torch.int64)):
        raise ValueError(
            f"rows must be whole numbers of shape [B]; got {index.dtype} {list(index.shape)}"
        )
    held = [(layer, layer._held_state()) for layer in _layers(model) if layer.holds_stream]
    for size in {len(value) for _, state in held for value in state.values()}:
        problem = f"rows must be from 0 to {size - 1}, since the batch size is {size}"
        checks.require((index >= 0) & (index < size), problem)
    for layer, state in held:
        chosen = index.to(layer._device, torch.int64)
        layer._store(**{name: value.index_select(0, chosen) for name, value in state.items()})


@contextmanager
def fresh(model: nn.Module) -> Iterator[None]:
    """Run a block on streams of its own, of any batch size, as for validation.

    Afterwards every layer holds what it held before, even if the block raised. Nothing is copied.

    Args:
        model: any module.
    """
    with ExitStack() as stack:
        for layer in _layers(model):
            stack.enter_context(layer._restoring_state())
            if layer.holds_stream:
                layer._clear_state()
        yield


def _layers(model: nn.Module) -> list[LaplaceModule]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    return [part for part in model.modules() if isinstance(part, LaplaceModule) and part._shapes]
