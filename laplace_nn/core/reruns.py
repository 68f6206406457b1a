"""Refusals for tools that record a call, or run it again, and so cannot keep a stream going."""

import torch
from torch import Tensor, nn

from laplace_nn.integrations.torch_internals import in_backward, is_exporting, is_replica

_INSTEAD = "Call `y, state = layer.scan(x, state)` there, and carry the state yourself"


def refuse(layer: nn.Module) -> None:
    """Raise if a change to the layer's state would now be lost, or be made a second time."""
    if torch.compiler.is_compiling():
        if is_exporting():
            raise RuntimeError(f"export would freeze the state of a stateful layer. {_INSTEAD}")
    elif torch.jit.is_tracing():
        raise RuntimeError(f"jit.trace would freeze the state of a stateful layer. {_INSTEAD}")
    elif is_replica(layer):
        raise RuntimeError(
            f"DataParallel drops the state of a stateful layer after each call. {_INSTEAD}, "
            "or use DistributedDataParallel"
        )
    else:
        _refuse_in_backward()


def refuse_when_run(state: Tensor) -> Tensor:
    """A copy of `state`, by an operator that stays in a compiled graph. Whether that graph is
    being run again by activation checkpointing is not known while it is compiled."""
    return torch.ops.laplace_nn.first_run(state)


def _refuse_in_backward() -> None:
    if in_backward():
        raise RuntimeError(
            "a stateful layer was run during a backward pass. Activation checkpointing does "
            f"that, and would take in the same input twice. {_INSTEAD}"
        )


torch.library.define("laplace_nn::first_run", "(Tensor state) -> Tensor")


@torch.library.impl("laplace_nn::first_run", "default")
def _first_run(state: Tensor) -> Tensor:
    _refuse_in_backward()
    return state.clone()


@torch.library.register_fake("laplace_nn::first_run")
def _first_run_shape(state: Tensor) -> Tensor:
    return torch.empty_like(state)
