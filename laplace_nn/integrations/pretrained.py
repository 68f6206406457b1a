"""For `from_pretrained` and `save_pretrained` of Transformers 5, which bypass the state dict."""

import sys
import warnings
from typing import Any

import torch
from torch import Tensor, nn

# Transformers sets this on a tensor that it has loaded, and on a module once it has initialised
# it, after the module's children. It leaves alone what has it.
INITIALISED = "_is_hf_initialized"


def was_loaded(tensor: Tensor) -> bool:
    """It came from the checkpoint. For a key that is missing, empty memory is assigned."""
    return hasattr(tensor, INITIALISED)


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
