"""The module that stands where an attention layer stood, and how it learns of padding."""

from inspect import signature
from typing import Any, NamedTuple

from torch import Tensor, nn
from transformers import Cache

from laplace_nn.hf.cache import MixerLayer
from laplace_nn.layers.laplace_mixer import LaplaceMixer
from laplace_nn.ops.inspection import on_host

# Attention gets only a mask of all pairs of tokens, in a form that depends on its backend. So the
# model's own arguments travel beside it, which also brings them into a checkpointed block.
_KEY = "laplace_nn_tokens"


class _Tokens(NamedTuple):
    attention_mask: Tensor | None  # [B, cached and new]
    position_ids: Tensor | None  # [B or 1, new]


def pass_tokens_on(model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """A hook before the module that holds the blocks."""
    given = (
        dict(zip(signature(model.forward).parameters, args, strict=False)) | kwargs
        if args
        else kwargs
    )
    mask = given.get("attention_mask")
    for value in given.values():
        if isinstance(value, Cache):
            MixerLayer.check_kind(value)
    if mask is not None and (not isinstance(mask, Tensor) or mask.ndim != 2):
        raise ValueError(
            "a mixer takes an attention_mask [batch,tokens], and no mask of pairs; "
            "mark packed documents by position_ids that start again at 0"
        )
    if given.get("is_causal") is False:
        raise ValueError("a mixer is causal, and cannot run with is_causal=False")
    positions, extra = given.get("position_ids"), dict[str, Any]()
    # Attention keeps packed documents apart only without a cache, which is on by default.
    undecided = given.get("use_cache") is None and not any(
        isinstance(v, Cache) for v in given.values()
    )
    if undecided and mask is None and positions is not None and (positions[..., 1:] == 0).any():
        extra["use_cache"] = False
    return args, {**kwargs, **extra, _KEY: _Tokens(mask, positions)}


class MixerAttention(nn.Module):
    """Takes the call of a causal attention layer. `settings` are those of its `mixer`."""

    is_causal = True

    def __init__(
        self, width: int, layer_idx: int, dropout: float, settings: dict[str, Any]
    ) -> None:
        super().__init__()
        self.layer_idx, self.settings = layer_idx, settings
        self.mixer, self.dropout = LaplaceMixer(width, **settings), nn.Dropout(dropout)

    def forward(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, None]:
        if _KEY not in kwargs:
            raise ValueError("this model does not hand a mixer its padding and positions")
        cache = next((v for v in (*args, *kwargs.values()) if isinstance(v, Cache)), None)
        held = None if cache is None else MixerLayer.within(cache, self.layer_idx)
        reset, real = _marks(hidden_states, kwargs[_KEY], held.tokens if held else 0)
        if held is None:
            y = self.mixer(hidden_states, reset=reset, mask=real)
        else:
            y, held.state = self.mixer.scan(hidden_states, held.state, reset=reset, mask=real)
            held.tokens += hidden_states.shape[1]
        return self.dropout(y), None


def _marks(x: Tensor, tokens: _Tokens, cached: int) -> tuple[Tensor | None, Tensor | None]:
    """Where documents begin, and which tokens are real. None, which is faster, where it can be."""
    (mask, positions), reset, real = tokens, None, None
    if mask is not None:
        real = mask[:, -x.shape[1] :].to(x.device) != 0
        real = None if on_host(real) and real.all() else real
    if positions is not None:
        reset = (positions.to(x.device) == 0).expand(x.shape[:2])
        reset = reset if real is None else reset & real
        if not cached:  # the first real token has nothing to forget
            reset = reset & ((reset.new_ones(reset.shape) if real is None else real).cumsum(1) > 1)
        reset = None if on_host(reset) and not reset.any() else reset
    return reset, real
