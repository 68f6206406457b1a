"""A mixer's state as one layer of transformers' cache."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from transformers import Cache, DynamicCache
from transformers.cache_utils import DynamicLayer

from laplace_nn.core.mixer import State


class MixerLayer(DynamicLayer):
    """It counts the tokens, from which the model takes its positions and the size of its mask."""

    is_croppable = False

    def __init__(self) -> None:
        super().__init__()
        self.state: State | None = None
        self.tokens = 0

    @staticmethod
    def check_kind(cache: Cache) -> None:
        if not isinstance(cache, DynamicCache):
            raise ValueError(
                f"a model with mixers needs the default DynamicCache, not {type(cache).__name__}; "
                "leave out cache_implementation"
            )

    @classmethod
    def within(cls, cache: Cache, index: int) -> "MixerLayer":
        """Layer `index` of the cache, which becomes one of these while it is empty."""
        layers: list[Any] = cache.layers
        layers.extend(DynamicLayer() for _ in range(len(layers), index + 1))
        if not isinstance(layer := layers[index], cls):
            if layer.get_seq_length():
                raise ValueError(
                    f"layer {index} of this cache holds attention's keys, and no mixer's state; "
                    "start again from an empty cache"
                )
            layers[index] = layer = cls()
        return layer

    def update(self, *_: Any, **__: Any) -> Any:
        raise ValueError("this layer of the cache holds a mixer's state, and takes no keys")

    def get_seq_length(self) -> int:
        return self.tokens

    def reset(self) -> None:
        self.state, self.tokens = None, 0

    def crop(self, tokens: int) -> None:
        if tokens and tokens < self.tokens:  # earlier transformers pass the length to keep
            raise ValueError(
                "a mixer's cache cannot be rolled back, which crop() and assisted or speculative "
                "generation need; keep a copy.deepcopy of the cache to go back to"
            )

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.batch_select_indices(beam_idx)

    def batch_select_indices(self, indices: Any) -> None:
        self._change(
            lambda part: part[indices.to(part.device) if isinstance(indices, Tensor) else indices]
        )

    def batch_repeat_interleave(self, repeats: int) -> None:
        self._change(lambda part: part.repeat_interleave(repeats, 0))

    def _change(self, change: Callable[[Tensor], Tensor]) -> None:
        self.state = self.state and tuple(map(change, self.state))
