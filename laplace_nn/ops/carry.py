"""The state before every chunk, from what each chunk adds and what its time does to a state."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from laplace_nn.integrations.torch_internals import assert_async, is_exporting
from laplace_nn.ops.chunks import join, open_count, split
from laplace_nn.ops.inspection import is_symbolic
from laplace_nn.ops.system import round_like

# With a symbolic length the depth must be fixed: so many halvings, and then so many doublings.
_HALVINGS = 3
_DOUBLINGS = (10, 20)  # the second for over 131,072 steps, up to 134 million


class Passage(Protocol):
    """The time that passes in each of a row of spans."""

    axis: ClassVar[int]  # of the states, along which the spans lie

    def cross(self, start: Tensor, added: Tensor) -> Tensor:
        """The state after each span, from the state before it and what its inputs add."""

    def in_pairs(self, values: Tensor) -> tuple[Tensor, ...]:
        """From a value for each span, those of the first in each pair, and of the second."""

    def halves(self) -> tuple[Self, Self]:
        """The first span of each pair of neighbours, and the second."""

    def then(self, later: Self) -> Self:
        """Each span joined to the one of `later` that follows it."""


def compose(first: Tensor, second: Tensor) -> Tensor:
    """`exp(A * age) - I` for the sum of two ages, from that of each."""
    return round_like(first + second + second @ first, first)


@dataclass(frozen=True)
class Spans:
    """Spans that differ, for states `[B,spans,N,G,S]`. B is 1 where all rows are alike."""

    change: Tensor  # [B,spans,G,S,S]: exp(A * duration) - I, and 0 in a span with a reset
    kept: Tensor | None  # [B,spans,1,1,1]: 0 in a span with a reset, and else 1
    steps: int  # in all
    length: int  # the steps of one span
    axis: ClassVar[int] = 1

    def cross(self, start: Tensor, added: Tensor) -> Tensor:
        rounded = start.to(self.change)
        if self.change.shape[2] == 1:  # the same, with nothing to rearrange
            moved = (rounded.flatten(3) @ self.change.flatten(2, 3).mT)[:, :, :, None]
        else:
            moved = torch.einsum("bcngt,bcgst->bcngs", rounded, self.change)
        step = moved + added  # the small terms first
        return start + step if self.kept is None else torch.addcmul(step, start, self.kept)

    def in_pairs(self, values: Tensor) -> tuple[Tensor, ...]:
        count = open_count(self.steps, 2 * self.length) if is_symbolic(self.steps) else None
        return split(values, 2, count=count).unbind(2)

    def halves(self) -> tuple["Spans", "Spans"]:
        changes = self.in_pairs(self.change)
        kept = (None, None) if self.kept is None else self.in_pairs(self.kept)
        first, second = (replace(self, change=changes[i], kept=kept[i]) for i in (0, 1))
        return first, second

    def then(self, later: "Spans") -> "Spans":
        both = Spans(compose(self.change, later.change), None, self.steps, 2 * self.length)
        if self.kept is None or later.kept is None:
            return both
        return both.keeping(self.kept * later.kept)

    def keeping(self, kept: Tensor) -> "Spans":
        """The same spans, with a reset in those where `kept` is 0."""
        return replace(self, change=self.change * kept, kept=kept)

    def at(self, index: Tensor | slice) -> "Spans":
        kept = None if self.kept is None else self.kept[:, index]
        return replace(self, change=self.change[:, index], kept=kept)


def carry(added: Tensor, state: Tensor, spans: Passage, depth: int = 0) -> Tensor:
    """The state before each span, given the `state` before the first and what each one adds.

    Merging neighbours halves the problem, so the work is linear and the depth logarithmic.
    """
    axis = spans.axis
    count = added.shape[axis]
    symbolic = isinstance(spans, Spans) and is_symbolic(spans.steps)
    if isinstance(spans, Spans) and symbolic and depth == _HALVINGS:
        return _by_doubling(added, state, spans)
    if not symbolic and count == 1:
        return state
    even, odd = spans.in_pairs(added)
    first, second = spans.halves()
    if symbolic or count > 2:
        state = carry(second.cross(even, odd), state, first.then(second), depth + 1)
    return join(torch.stack([state, first.cross(state, even)], axis + 1), count, axis)


def _by_doubling(added: Tensor, state: Tensor, spans: Spans) -> Tensor:
    """`carry` in a fixed number of rounds, each of which doubles how far back a sum reaches."""
    count = added.shape[1]
    # Each place holds what the span before it adds. The first holds the state, as if after a
    # reset, so that a sum which has reached it takes nothing more.
    place = torch.arange(count, device=added.device)
    before, later = (place - 1).clamp(min=0), (place > 0)[:, None, None, None]
    sums, spans = torch.where(later, added[:, before], state), spans.at(before)
    spans = spans.keeping(later[None].to(added.dtype) if spans.kept is None else spans.kept * later)
    for level in range(_rounds(place, count)):
        if level:
            spans = spans.at((place - 2 ** (level - 1)).clamp(min=0)).then(spans)
        sums = spans.cross(sums[:, (place - 2**level).clamp(min=0)], sums)
    return sums


def _rounds(place: Tensor, count: int) -> int:
    """How many doublings cover `count` spans, in as few graphs as may be."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    usual, most = _DOUBLINGS
    for rounds in range(most):
        if statically_known_true(count <= 2**rounds):
            return rounds
    if not is_exporting() and count <= 2**usual:
        return usual
    assert_async(place[-1] < 2**most, "too many steps for one traced call")
    return most
