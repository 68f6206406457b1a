"""The state of `LaplaceRNN` as two plain tensors, like that of `nn.LSTM`.

`c` holds every part of the memory, a copy of the `h` that went with it, and a context. Whatever a
caller has made of `h` differs from that copy, and the difference joins the context. So a state that
is handed on unchanged continues exactly, and any other `h` steers the layer.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

State = tuple[Tensor, ...]  # of one layer, each [B,...]; the last is its output


class Pair:
    """For `layers`, each of whose state has the `shapes`."""

    def __init__(self, layers: int, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.layers, self.shapes = layers, list(shapes.values())
        self.sizes = [math.prod(shape) for shape in (*self.shapes, self.shapes[-1])]
        self.size = sum(self.sizes)
        self._unsigned = [i for i, name in enumerate(shapes) if name in ("written", "recent_gap")]

    def open(
        self, given: Any, rows: int, batched: bool, dtype: torch.dtype
    ) -> tuple[list[State], Tensor]:
        """Each layer's state, and the context in `(h, c)`."""
        if (
            not isinstance(given, (tuple, list))
            or [isinstance(t, Tensor) for t in given] != [True] * 2
        ):
            raise TypeError(
                f'with state="pair", the state is two tensors (h, c), not {type(given).__name__}'
            )
        (h, c), axes = given, (self.layers, rows) if batched else (self.layers,)
        if h.shape != (*axes, self.sizes[-1]) or c.shape != (*axes, self.size):
            raise ValueError(
                f"h must have shape {[*axes, self.sizes[-1]]}, and c {[*axes, self.size]}, which "
                f"ends in the layer's memory_size; got {list(h.shape)} and {list(c.shape)}"
            )
        h, c = given if batched else (h[:, None], c[:, None])
        c, states, width = c.to(dtype), [], self.sizes[-1]
        for layer in range(self.layers):
            *parts, _, _ = c[layer].split_with_sizes(self.sizes, 1)
            # A learned or random `c` may hold anything, but a count or gap below 0 would give NaN.
            parts = [p.abs() if i in self._unsigned else p for i, p in enumerate(parts)]
            shaped = [p.view(rows, *self.shapes[i]) for i, p in enumerate(parts)]
            states.append((*shaped, h[layer].to(dtype)))
        last, context = c[..., -2 * width : -width], c[..., -width:]
        return states, context + (h - last.to(h.dtype)).to(dtype)

    def close(self, states: list[State], context: Tensor | None) -> Tensor:
        """`c` `[layers,B,size]`."""
        flat = []
        for layer, state in enumerate(states):
            own = torch.zeros_like(state[-1]) if context is None else context[layer]
            flat.append(torch.cat([*(part.flatten(1) for part in state), own], 1))
        return flat[0][None] if len(flat) == 1 else torch.stack(flat)
