"""Submodules are called, not read, so that adapters, hooks, pruning and quantisation apply."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import prune


def weighted(layer):
    return {n: part for n, part in layer.named_modules() if type(part) in (nn.Linear, nn.Conv1d)}


def every_way(layer, x):
    """The last step's output by each way to it: whole, by `scan`, in a single step, by `last`."""
    state = layer.scan(x[:, :-1])[1]
    ways = [layer(x)[:, -1], layer.scan(x)[0][:, -1], layer.scan(x[:, -1:], state)[0][:, -1]]
    return torch.stack(ways + ([layer.last(x)] if callable(getattr(layer, "last", None)) else []))


@pytest.mark.parametrize("grad", [False, True], ids=["no_grad", "grad"])
def test_a_hook_on_any_submodule_acts_like_a_change_of_its_weights(weighted_case, grad):
    x = weighted_case.input(steps=12)
    for name in weighted(weighted_case.build()):
        hooked, changed = weighted_case.build(), weighted_case.build()
        hooked.get_submodule(name).register_forward_hook(lambda _, __, y: 1.5 * y)
        for parameter in changed.get_submodule(name).parameters():
            parameter.detach().mul_(1.5)
        with torch.set_grad_enabled(grad):
            weighted_case.assert_close(every_way(hooked, x), every_way(changed, x), 1e-4)


def test_lora_gives_what_its_merged_weights_give(weighted_case):
    import peft

    layer, x = weighted_case.build(), weighted_case.input(steps=12)
    before = every_way(layer, x)
    names = [name for name, part in weighted(layer).items() if getattr(part, "groups", 1) == 1]
    adapted = peft.get_peft_model(
        layer, peft.LoraConfig(r=2, target_modules=names, init_lora_weights=False)
    )
    after = every_way(layer, x)
    weighted_case.assert_close(after, every_way(adapted.merge_and_unload(), x), 1e-4)
    assert (after - before).norm() > 0.01 * before.norm()


def test_pruned_weights_go_on_learning(weighted_case):
    layer, x = weighted_case.build(), weighted_case.input(steps=12)
    for part in weighted(layer).values():
        prune.l1_unstructured(part, "weight", 0.2)
        part.weight_orig.detach().mul_(1.5)  # as an optimiser does; only a call renews `weight`
    outputs = every_way(layer, x)
    for part in weighted(layer).values():
        prune.remove(part, "weight")
    weighted_case.assert_close(outputs, every_way(layer, x), 1e-4)


@pytest.mark.filterwarnings("ignore:.*(torch.ao.quantization|quantize)")
def test_dynamic_quantisation(weighted_case):
    layer, x = weighted_case.build().eval(), weighted_case.input(steps=12)
    quantised = torch.ao.quantization.quantize_dynamic(copy.deepcopy(layer), {nn.Linear})
    with torch.no_grad():
        # The rounding error follows the size of the whole sequence, and not that of its last step.
        limit = 0.15 * float(layer(x).abs().max())
        torch.testing.assert_close(every_way(quantised, x), every_way(layer, x), rtol=0, atol=limit)
