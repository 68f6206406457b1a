"""Put mixers into a model, and load a model that has them."""

import os
from collections.abc import Iterable
from inspect import signature
from operator import index as whole_number
from pathlib import Path
from typing import Any, TypeVar

import torch
import transformers
from torch import nn
from transformers import AutoConfig, DynamicCache, PreTrainedModel

from laplace_nn.hf.attention import MixerAttention, pass_tokens_on

VERSION = 1  # of the entry `laplace_nn` in a model's config
_NAMES = ("attn", "self_attn", "attention", "self_attention")

Model = TypeVar("Model", bound=nn.Module)
Place = tuple[nn.Module, str]  # a block, and the name of its attention


def replace_attention(
    model: Model,
    layers: Iterable[int] | None = None,
    *,
    reach: float | None = None,
    heads: int | None = None,
    key_size: int = 16,
) -> Model:
    """Replace attention by new, untrained `LaplaceMixer`s, in place. Returns the model.

    Args:
        model: a causal model of transformers, such as GPT-2 or Llama. Apply LoRA afterwards.
        layers: the numbers of the layers, from 0. None is all. Those that have a mixer keep it.
        reach, heads, key_size: as for `LaplaceMixer`.

    Raises:
        ValueError: the model is of a kind that cannot take a mixer. It is then left as it was.
    """
    if not isinstance(model, PreTrainedModel):
        raise TypeError(f"model must be a model of transformers, not {type(model).__name__}")
    trunk, places = _find(model)
    settings: dict[str, Any] = {"reach": reach, "heads": heads, "key_size": key_size}
    # They go into config.json, which takes no number of NumPy's or torch's.
    settings = {name: v.item() if hasattr(v, "item") else v for name, v in settings.items()}
    chosen = range(len(places)) if layers is None else _numbers(layers, len(places))
    before, hooks = [getattr(*place) for place in places], set(trunk._forward_pre_hooks)
    try:
        _install(model, dict.fromkeys(chosen, settings))
        _try_out(model, trunk)
    except Exception:
        for place, old in zip(places, before, strict=True):
            setattr(*place, old)
        for key in set(trunk._forward_pre_hooks) - hooks:
            del trunk._forward_pre_hooks[key]
        raise
    mixers = {str(n): getattr(*place) for n, place in enumerate(places)}
    stated = {n: each.settings for n, each in mixers.items() if isinstance(each, MixerAttention)}
    model.config.laplace_nn = {"version": VERSION, "layers": stated}
    return model


def load(folder: str | os.PathLike[str], **options: Any) -> PreTrainedModel:
    """The model that `save_pretrained` wrote after `replace_attention`.

    Args:
        folder: where it was saved. Only safetensors are read, and no code of its own is run.
        **options: for `from_pretrained`, such as `dtype`.
    """
    path = Path(folder).expanduser()
    if not (path / "config.json").is_file():
        raise FileNotFoundError(
            f"{str(path)!r} has no config.json. For a LoRA adapter, load its base model from here "
            "and pass that to PeftModel.from_pretrained"
        )
    config = AutoConfig.from_pretrained(path, trust_remote_code=False)
    if not isinstance(entry := getattr(config, "laplace_nn", None), dict):
        raise ValueError(f"the model in {str(path)!r} has no mixers; use from_pretrained")
    if entry.get("version") != VERSION:
        raise ValueError(f"{str(path)!r} has version {entry.get('version')!r}; upgrade laplace-nn")
    kind: Any = getattr(transformers, (config.architectures or [""])[0], None)
    if not (isinstance(kind, type) and issubclass(kind, PreTrainedModel)):
        raise ValueError(f"{config.architectures} is no model of transformers")

    def build(self: PreTrainedModel, config: Any, *args: Any, **kwargs: Any) -> None:
        kind.__init__(self, config, *args, **kwargs)
        _install(self, {int(number): settings for number, settings in entry["layers"].items()})

    with_mixers: Any = type(
        kind.__name__, (kind,), {"__init__": build, "__module__": kind.__module__}
    )
    fixed = {"use_safetensors": True, "output_loading_info": True}
    model, report = with_mixers.from_pretrained(path, **options | fixed)
    if missing := sorted(key for key in report["missing_keys"] if ".mixer." in key):
        raise ValueError(f"{str(path)!r} lacks weights of its mixers, such as {missing[0]}")
    model.__class__ = kind
    return model


def _find(model: PreTrainedModel) -> tuple[nn.Module, list[Place]]:
    """The module that holds the blocks, and each block's attention."""
    name, config = type(model).__name__, model.config
    if getattr(config, "is_encoder_decoder", False) or getattr(
        config, "add_cross_attention", False
    ):
        raise ValueError(f"{name} attends to an encoder; a mixer replaces only causal attention")
    found = []
    for trunk in model.modules():
        for blocks in (each for each in trunk.children() if isinstance(each, nn.ModuleList)):
            places = [(block, key) for block in blocks for key in _NAMES if key in block._modules]
            if places and len(places) == len(blocks):
                found.append((trunk, places))
    causal = [
        (trunk, places)
        for trunk, places in found
        if all(getattr(getattr(*place), "is_causal", False) for place in places)
    ]
    marked = any(hasattr(getattr(*place), "is_causal") for _, places in found for place in places)
    if not marked and model.can_generate():
        raise ValueError(
            f"{name} cannot take a mixer: its blocks have no attention that is marked is_causal, "
            "as those of GPT-2 and Llama have"
        )
    if len(causal) != 1 or getattr(config, "is_causal", True) is False:
        raise ValueError(
            f"{name} has no single stack of causal attention layers. A mixer is causal, and so "
            "cannot replace an encoder's attention, in which every token sees the later ones"
        )
    return causal[0]


def _numbers(layers: Iterable[int], count: int) -> list[int]:
    try:
        numbers = [whole_number(layer) for layer in layers]
    except TypeError:
        raise TypeError(f"layers must list whole numbers, as in [0, 2]; got {layers!r}") from None
    if not numbers or not all(-count <= number < count for number in numbers):
        raise ValueError(f"layers must list some of 0 to {count - 1}; got {numbers}")
    return sorted({number % count for number in numbers})


def _install(model: PreTrainedModel, layers: dict[int, dict[str, Any]]) -> None:
    trunk, places = _find(model)
    for number, settings in layers.items():
        if isinstance(old := getattr(*places[number]), MixerAttention):
            continue
        like = next(
            weight for weight in places[number][0].parameters() if weight.is_floating_point()
        )
        dropout = getattr(getattr(old, "resid_dropout", None), "p", 0.0)
        new = MixerAttention(model.config.get_text_config().hidden_size, number, dropout, settings)
        setattr(*places[number], new.to(like.device, like.dtype).train(old.training))
    if pass_tokens_on not in trunk._forward_pre_hooks.values():
        trunk.register_forward_pre_hook(pass_tokens_on, with_kwargs=True)


@torch.no_grad()
def _try_out(model: PreTrainedModel, trunk: nn.Module) -> None:
    """Two tokens show whether the blocks call a mixer as they should, and hand it the cache."""
    if model.device.type == "meta":
        return
    modes = {module: module.training for module in trunk.modules()}
    name = "cache" if "cache" in signature(trunk.forward).parameters else "past_key_values"
    cache, tokens = DynamicCache(config=model.config), torch.zeros(1, 2, dtype=torch.long)
    try:
        trunk.eval()(input_ids=tokens.to(model.device), use_cache=True, **{name: cache})
        if {cache.get_seq_length(index) for index in range(len(_find(model)[1]))} != {2}:
            raise ValueError("its layers do not each keep a cache of their own")
    except Exception as error:  # models raise all kinds
        raise ValueError(f"{type(model).__name__} cannot take a mixer: {error}") from error
    finally:
        for module, mode in modes.items():
            module.training = mode
