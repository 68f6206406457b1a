"""For `torch.distributed.checkpoint.load` of torch 2.9 to 2.14, which bypasses the state dict."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed

from laplace_nn.integrations.torch_internals import NO_TORCH_FUNCTION


class EmptyState(Tensor):
    """An empty state buffer in a `state_dict`, which grows to take a distributed checkpoint's.

    `torch.distributed.checkpoint.load` fills the tensors of a `state_dict` in place, and refuses
    those of another size. It has no hook that tells a module the saved size, so `size` reads that
    from the planner which asks. Should torch's planner change, its own refusal returns. To
    everything else this is a plain tensor, and it is saved and copied as one.
    """

    __torch_function__ = NO_TORCH_FUNCTION  # type: ignore[assignment]
    grow: Callable[[torch.Size], Tensor]  # gives the layer a buffer of that size

    def size(self, *args: Any, **kwargs: Any) -> Any:
        caller = sys._getframe(1)
        if caller.f_code.co_name == "create_default_local_load_plan":
            saved = getattr(caller.f_locals.get("md"), "size", self.shape)
            if saved != self.shape and not self.numel():
                _refuse_one_stream_for_many_ranks()
                self.data = self.grow(saved)
        return super().size(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.detach())


def empty_state(buffer: Tensor, grow: Callable[[torch.Size], Tensor]) -> Tensor:
    """The entry of a `state_dict` for an empty `buffer`."""
    entry = buffer.as_subclass(EmptyState)
    entry.grow = grow
    return entry


def _ranks() -> int:
    running = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if running else 1


def _refuse_one_stream_for_many_ranks() -> None:
    if _ranks() > 1:
        raise ValueError(
            "this checkpoint holds a layer's stream, but a distributed checkpoint keeps each "
            "tensor from one rank only, and every rank has a stream of its own. Save and load "
            "within `with streams.fresh(model):` to leave streams out, or torch.save each rank's. "
            "To load this one, drop the empty tensors from the state_dict, and pass strict=False"
        )
