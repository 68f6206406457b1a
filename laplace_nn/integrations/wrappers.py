"""What torch's wrappers must be told, because they take every buffer for a shared statistic.

A layer cannot reach the wrapper around its model, so one global hook sees wrappers take a model
in. Importing must change nothing, so the hook waits for the first layer. Written against torch
2.9 to 2.14.
"""

from contextlib import ExitStack
from functools import cache, partial
from typing import Any

from torch import nn
from torch.optim.swa_utils import AveragedModel


@cache
def watch(kind: type[nn.Module]) -> None:
    """From now on, look after the modules of this `kind` in any model that is wrapped."""
    nn.modules.module.register_module_module_registration_hook(partial(_on_wrapping, kind))


def _on_wrapping(kind: type[nn.Module], parent: Any, _: str, model: nn.Module | None) -> None:
    if model is None:
        return
    if isinstance(parent, nn.parallel.DistributedDataParallel):
        # Or it would broadcast rank 0's stream. It reads its exceptions only from the root.
        for path, module in model.named_modules():
            if isinstance(module, kind):
                names = module.named_buffers(path, recurse=False, remove_duplicate=False)
                parent.parameters_to_ignore.update(name for name, _ in names)
    elif isinstance(parent, AveragedModel) and _layers(kind, model):
        vars(parent)["update_parameters"] = partial(_update_average, kind, parent)


def _update_average(kind: type[nn.Module], average: AveragedModel, model: nn.Module) -> None:
    """`AveragedModel` copies buffers at a fixed size. State has none, and is copied whole."""
    copies, layers = _layers(kind, average.module), _layers(kind, model)
    with ExitStack() as stack:
        for layer in copies + layers:
            stack.enter_context(layer._restoring_state())
            layer._clear_state()
        type(average).update_parameters(average, model)
    for copy, layer in zip(copies, layers, strict=True):
        copy._store(**{n: getattr(layer, n).to(copy._device, copy=True) for n in layer._shapes})


def _layers(kind: type[nn.Module], model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if isinstance(module, kind)]
