"""The timeline of the future, made trainable: what comes next, and when."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.core.errors import named_errors
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.next_event import NextEvent
from laplace_nn.ops.future.waits import Kernels

_UNITS_AN_OCTAVE = 2
_MOST_OCTAVES = 64
_SHAPE, _SHARPEST = 16.0, 256.0  # of a kernel at the start, and at most
_TAIL = 8  # the last kernel's mean, over `longest`


@named_errors
class TimelineHead(LaplaceModule):
    """Turns features `[...,d_model]` into a distribution over the next event and its wait.

    For each kind of event, the wait is a mixture of Post's kernels, two to an octave. Each kernel
    learns its order, up to a width of 6% of its wait, so no density can grow without bound. An
    exponential at either end takes the waits of 0 and those beyond the range.

    Args:
        d_model: the size of the last axis.
        n_events: the kinds of event.
        shortest, longest: the range of the waits, in their own unit.

    Examples:
        >>> head = TimelineHead(32, 5, shortest=0.1, longest=100)
        >>> future = head(torch.randn(4, 20, 32))
        >>> loss = -future.log_prob(torch.randint(5, (4, 20)), torch.rand(4, 20)).mean()
        >>> future.quantile(0.9, event=2).shape
        torch.Size([4, 20])
    """

    means: Tensor  # [J]: each kernel's mean wait, over `shortest`
    _recorded = ("shortest", "longest")

    def __init__(self, d_model: int, n_events: int, shortest: float, longest: float) -> None:
        super().__init__()
        self.d_model = checks.count("d_model", d_model)
        self.n_events = checks.count("n_events", n_events)
        self.shortest = checks.positive("shortest", shortest)
        self.longest = checks.positive("longest", longest)
        octaves = math.log2(self.longest) - math.log2(self.shortest)
        if not 0 <= octaves <= _MOST_OCTAVES:
            raise ValueError(
                f"longest must be from 1 to 2^{_MOST_OCTAVES} times shortest; "
                f"got shortest={self.shortest:g} and longest={self.longest:g}"
            )
        count = 1 + math.ceil(_UNITS_AN_OCTAVE * octaves - 1e-9)
        inner = 2 ** torch.linspace(0, octaves, count, dtype=torch.float64, device="cpu")
        self._register_constant("means", torch.cat([inner[:1] / 2, inner, inner[-1:] * _TAIL]))
        self.what = nn.Linear(d_model, n_events)
        self.context = nn.Linear(d_model, d_model)
        self.kinds = nn.Embedding(n_events, d_model)
        self.when = nn.Linear(d_model, count + 2)
        self.usual = nn.Embedding(n_events, count + 2)  # each kind's waits, whatever came before
        self.sharpness = nn.Parameter(torch.empty(count))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start with waits that are spread about evenly over log time."""
        nn.init.normal_(self.kinds.weight, std=0.5)
        nn.init.zeros_(self.usual.weight)
        nn.init.normal_(self.when.weight, std=0.3 / math.sqrt(self.d_model))
        nn.init.zeros_(self.when.bias)
        share = math.log(_SHAPE) / math.log(_SHARPEST)
        nn.init.constant_(self.sharpness, math.log(share / (1 - share)))

    def forward(self, h: Tensor, prior: Tensor | None = None) -> NextEvent:
        """The future after each of the features `h` `[...,d_model]`.

        `prior` `[...,n_events]` is added to the events' logits. Minus infinity rules one out.
        """
        if not isinstance(h, Tensor) or not h.is_floating_point():
            raise TypeError("h must be a floating-point tensor")
        if h.shape[-1:] != (self.d_model,):
            raise ValueError(f"h must end in an axis of {self.d_model}; got shape {list(h.shape)}")
        self.check_device(h)
        context, means, dtype = self.context(h), self.means, self.sharpness.dtype
        logits = self.what(h).to(means.dtype)
        if prior is not None:
            logits = logits + self._checked(prior, logits)
            context = context.expand(*logits.shape[:-1], -1)
        kinds, when, usual = map(_with_present_weights, (self.kinds, self.when, self.usual))

        def mixture(event: Tensor) -> Tensor:
            with full_precision(h):  # it may be called outside the autocast that made `context`
                hidden = nn.functional.gelu(context + kinds(event))
                logits = when(hidden.to(dtype)) + usual(event)
                return logits.to(means.dtype).log_softmax(-1)

        shapes = nn.functional.pad(_SHARPEST ** self.sharpness.to(means).sigmoid(), (1, 1), value=1)
        kernels = Kernels(shapes, shapes / means)
        return NextEvent(logits.log_softmax(-1), mixture, kernels, self.shortest)

    @staticmethod
    def _checked(prior: Tensor, logits: Tensor) -> Tensor:
        if not isinstance(prior, Tensor) or not prior.is_floating_point():
            raise TypeError(
                "prior must be a floating-point tensor of logits; for a mask of the events that "
                "can come, pass mask.float().log()"
            )
        return checks.broadcasts("prior", prior, logits.shape)

    def extra_repr(self) -> str:
        times = f"shortest={self.shortest:g}, longest={self.longest:g}"
        return f"{self.d_model}, n_events={self.n_events}, {times}"


def _with_present_weights(module: nn.Module) -> Callable[[Tensor], Tensor]:
    """`module`, for a call after `forward`, when `functional_call` has put its own weights back."""
    weights: dict[str, Tensor] = dict(module.named_parameters())

    def call(x: Tensor) -> Tensor:
        if all(weights.get(name) is weight for name, weight in module.named_parameters()):
            return module(x)
        return torch.func.functional_call(module, weights, (x,))

    return call
