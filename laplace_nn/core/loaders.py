"""For two loaders that bypass `load_state_dict`: Transformers' and distributed checkpoints'."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed, nn

# Transformers sets this on a tensor that it has loaded, and on a module once it has initialised
# it, after the module's children. It leaves alone what has it.
INITIALISED = "_is_hf_initialized"


def keep_initialisation(module: nn.Module) -> None:
    """Stop `post_init` from drawing the weights of `module` anew."""
    for part in module.modules():
        vars(part)[INITIALISED] = True


@torch.no_grad()
def initialise_missing(layer: nn.Module) -> None:
    """Give the parameters that `from_pretrained` did not find the layer's own initialisation."""
    held = [(parameter, parameter.data) for parameter in layer.parameters()]
    if all(getattr(parameter, INITIALISED, False) for parameter, _ in held):
        return
    try:
        for parameter, data in held:  # on copies, and not in half precision, which QR refuses
            parameter.data = data.to(torch.promote_types(data.dtype, torch.float32), copy=True)
        for module in reversed(list(layer.modules())):  # a parent has the last word
            if callable(reset := getattr(module, "reset_parameters", None)):
                reset()
        for parameter, data in held:
            if not getattr(parameter, INITIALISED, False):
                data.copy_(parameter)
    finally:
        for parameter, data in held:
            parameter.data = data


def warn_if_saving_pretrained() -> None:
    """For a layer that holds a stream, which `from_pretrained` cannot make room for.

    Transformers tells no module that it is being saved, so this looks at the callers.
    """
    frame: Any = sys._getframe(1)
    while frame is not None and frame.f_code.co_name != "save_pretrained":
        frame = frame.f_back
    if frame is not None:
        warnings.warn(
            "a layer holds a stream, which from_pretrained will refuse unless it is given "
            "ignore_mismatched_sizes=True; save within `with streams.fresh(model):`, or reset()",
            stacklevel=1,
        )


class EmptyState(Tensor):
    """An empty state buffer in a `state_dict`, which grows to take a distributed checkpoint's.

    `torch.distributed.checkpoint.load` fills the tensors of a `state_dict` in place, and refuses
    those of another size. It has no hook that tells a module the saved size, so `size` reads that
    from the planner which asks. Should torch's planner change, its own refusal returns. To
    everything else this is a plain tensor, and it is saved and copied as one.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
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
