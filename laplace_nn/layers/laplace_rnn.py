"""A stack of mixers behind the call of `nn.LSTM` or `nn.GRU`."""

import warnings
from itertools import chain
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from laplace_nn.core import checks, hidden
from laplace_nn.core.errors import named_errors
from laplace_nn.core.gaps import gaps_in_steps
from laplace_nn.core.module import LaplaceModule
from laplace_nn.core.narrow_norm import last_norm
from laplace_nn.core.pair import Pair
from laplace_nn.layers.laplace_mixer import LaplaceMixer
from laplace_nn.ops.chunks import hold
from laplace_nn.ops.inspection import is_symbolic

State = tuple[Tensor, ...]
Flags = Tensor | PackedSequence | None

_POSITIONAL = ("batch_first", "dropout", "bidirectional")


@named_errors
class LaplaceRNN(LaplaceModule):
    """Goes where `nn.LSTM` goes, with `state="pair"`: `output, (h, c) = rnn(x, (h, c))`.

    Each layer projects its input to `hidden_size` where the sizes differ, adds a `LaplaceMixer`'s
    output to it, and normalises the sum. `h` is each layer's last output,
    `[num_layers * directions,B,hidden_size]`, and `c` its memory, which ends in `memory_size`.
    Both are ordinary tensors. Zeros are an empty memory. An `h` of your own, learned or from an
    encoder, is added to its layer's input at every step until a reset.

    By default it goes where `nn.GRU` goes, and its state is `h` alone. That carries the memory
    unseen, through `detach`, `clone`, `to`, `state[:, rows]` and a product with 0 or 1 for each
    row. After anything else it is refused.

    Args:
        input_size, hidden_size, num_layers: as for `nn.GRU`.
        bias, batch_first, dropout, bidirectional, device, dtype: the same; pass them by name.
        state: `"hidden"` or `"pair"`.
        reach, heads, key_size, dt, events, stateful: as for `LaplaceMixer`.

    Examples:
        >>> rnn = LaplaceRNN(10, 64, num_layers=2, batch_first=True, state="pair")
        >>> output, (h, c) = rnn(torch.randn(3, 50, 10))
        >>> output, (h, c) = rnn(torch.randn(3, 20, 10), (h.detach(), c.detach()))
        >>> output.shape, h[-1].shape
        (torch.Size([3, 20, 64]), torch.Size([3, 64]))
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        *positional: Any,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        state: str = "hidden",
        reach: float | None = None,
        heads: int | None = None,
        key_size: int = 16,
        dt: float = 1.0,
        events: bool = False,
        stateful: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if positional:
            rest = (batch_first, dropout, bidirectional)[len(positional) :]
            batch_first, dropout, bidirectional = _by_position(positional) + rest
        self.input_size = checks.count("input_size", input_size)
        self.hidden_size = checks.count("hidden_size", hidden_size)
        self.num_layers = checks.count("num_layers", num_layers)
        if not 0 <= checks.finite("dropout", dropout) <= 1:
            raise ValueError(f"dropout must be from 0 to 1, not {dropout}")
        if state not in ("hidden", "pair"):
            raise ValueError(f'state must be "hidden" or "pair", not {state!r}')
        self.batch_first, self.dropout, self.bidirectional = batch_first, dropout, bidirectional
        self.dt, self.stateful = checks.positive("dt", dt), stateful
        self.bias, self.events, self._paired = bias, bool(events), state == "pair"
        directions = 2 if bidirectional else 1
        sizes = [input_size] * directions + [directions * hidden_size] * directions * (
            num_layers - 1
        )
        self.inputs = nn.ModuleList(
            nn.Identity() if index and not bidirectional else nn.Linear(size, hidden_size, bias)
            for index, size in enumerate(sizes)
        )
        shared: dict[str, Any] = {"heads": heads, "key_size": key_size, "dt": dt, "events": events}
        self.mixers = nn.ModuleList(
            LaplaceMixer(hidden_size, reach, bias=bias, **shared) for _ in sizes
        )
        self.norms = nn.ModuleList(last_norm(hidden_size, bias) for _ in sizes)
        self._name_state()
        if device is not None or dtype is not None:
            self.to(device=device, dtype=dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_pair" not in state:  # pickled whole by an earlier release
            self.bias, self.events, self._paired = True, False, False
            shapes: dict[str, Any] = {name: shape[1:] for name, shape in self._shapes.items()}
            self._pair = Pair(len(self.mixers), shapes)

    @property
    def memory_size(self) -> int:
        """The last axis of `c`."""
        return self._pair.size

    def forward(
        self,
        x: Tensor | PackedSequence,
        state: Any = None,
        dt: checks.Times | PackedSequence | None = None,
        reset: Flags = None,
        mask: Tensor | None = None,
        *,
        hx: Any = None,
    ) -> tuple[Any, Any]:
        """Run a sequence.

        Args:
            x: `[T,B,input_size]`, or `[B,T,input_size]` if `batch_first`; one sequence
                `[T,input_size]`; or a `PackedSequence`. The output has the same form.
            state, hx: two names for what an earlier call returned. None starts from nothing.
            dt, reset, mask: as for `LaplaceMixer`, but laid out or packed as `x` is.
        """
        if hx is not None and state is not None:
            raise TypeError("state and hx are two names for one argument; give one")
        state = hx if state is None else state
        if isinstance(x, PackedSequence):
            return self._run_packed(x, state, dt, reset, mask)
        if isinstance(dt, PackedSequence) or isinstance(reset, PackedSequence):
            raise TypeError("dt and reset may be packed only if x is")
        if isinstance(x, Tensor) and x.ndim == 2:
            reset, mask = (None if flags is None else flags[None] for flags in (reset, mask))
            y, after = self._run(x[None], state, dt, reset, mask, batched=False)
            return y[0], after
        if not self.batch_first:
            checks.tensor("x", x, "T,B,N", N=self.input_size)
            x, (dt, reset, mask) = x.transpose(0, 1), map(_batch_first, (dt, reset, mask))
        y, after = self._run(x, state, dt, reset, mask)
        return (y if self.batch_first else y.transpose(0, 1).contiguous()), after

    def scan(
        self,
        x: Tensor,
        state: State | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> tuple[Tensor, State]:
        """`forward` as the other layers have it: always batch-first, and with the state as a tuple
        of plain tensors `[B,...]`."""
        checks.tensor("x", x, "B,T,N", N=self.input_size)
        y, after, _ = self._scan(x, self._unstacked(x, state), None, dt, reset, mask)
        return y, _stacked(after)

    def _unstacked(self, x: Tensor, state: State | None) -> list[State] | None:
        """Each layer's part of `state`, which is checked."""
        if state is None:
            return None
        shapes = [(x.shape[0], *shape) for shape in self._shapes.values()]
        if isinstance(state, Tensor) or [part.shape for part in state] != shapes:
            raise ValueError(f"state is not one that this layer gave for a batch of {x.shape[0]}")
        return [tuple([part[:, index] for part in state]) for index in range(len(self.mixers))]

    def _scan(
        self,
        x: Tensor,
        states: list[State] | None,
        context: Tensor | None,
        dt: checks.Times | None,
        reset: Tensor | None,
        mask: Tensor | None,
    ) -> tuple[Tensor, list[State], Tensor | None]:
        """The output; each layer's next state, which ends in its last output; and what is left of
        the `context` `[layers,B,hidden]`."""
        mixers: Any = self.mixers
        self.check_device(x)
        x, gaps = gaps_in_steps(x, dt, self.dt, self._precision, mask, self.events)
        clocks = [(gaps, reset := checks.reset(x, reset))]
        if states is None:
            silent = x.new_zeros(x.shape[0], self.hidden_size, dtype=self._precision)
            states = [(*mixer.initial_state(x.shape[0]), silent) for mixer in mixers]
        if not is_symbolic(x.numel()) and not x.numel():
            width = self.hidden_size * (1 + self.bidirectional)
            return x.new_zeros(*x.shape[:2], width), states, context
        if self.bidirectional:
            clocks.append(_reversed(*clocks[0]))
        after = []
        for index, (project, mixer, norm, state) in enumerate(
            zip(self.inputs, mixers, self.norms, states, strict=True)
        ):
            backwards = index % len(clocks)
            if not backwards:
                given = functional.dropout(x, self.dropout, self.training) if index else x
            gaps, cuts = clocks[backwards]
            y = project(given.flip(1) if backwards else given)
            if context is not None:
                own = context[index, :, None].to(y.dtype)
                y = y + (own if cuts is None else own * (cuts.cumsum(1) == 0)[..., None])
            mixed, parts = mixer._scan(y, state[:-1], gaps, cuts)
            y = norm(y + mixed)
            if gaps is not None:
                y = hold(y, gaps != 0, cuts, state[-1])
            after.append((*parts, y[:, -1].to(self._precision)))
            x = torch.cat([x, y.flip(1)], -1) if backwards else y
        if context is not None and reset is not None:
            context = context * ~reset.any(1)[:, None]
        return x, after, context

    def widen(self, reach: float) -> Self:
        """`LaplaceMixer.widen`, in every layer. States from before no longer fit."""
        if self._state("state") is not None:
            raise ValueError("new units would have missed the stream so far; reset() first")
        for mixer in self.mixers:
            mixer.widen(reach)  # type: ignore[operator]
        self._name_state()
        return self

    def flatten_parameters(self) -> None:
        """Does nothing. Programs for `nn.GRU` call it."""

    def _name_state(self) -> None:
        mixer: Any = self.mixers[0]
        shapes = {**mixer._shapes, "hidden": (self.hidden_size,)}
        self._register_state(**{name: (len(self.mixers), *size) for name, size in shapes.items()})
        self._clear_state()
        self._pair = Pair(len(self.mixers), shapes)

    def _run(
        self,
        x: Tensor,
        given: Any,
        dt: checks.Times | None,
        reset: Tensor | None,
        mask: Tensor | None,
        batched: bool = True,
    ) -> tuple[Tensor, Any]:
        """For a batch-first `x`, with the state as the caller has it."""
        checks.tensor("x", x, "B,T,N", N=self.input_size)
        before, context, shape = None, None, (len(self.mixers), x.shape[0], self.hidden_size)
        if self.stateful:
            if given is not None:
                raise ValueError("a stateful layer holds its own state; pass none")
            before = self._unstacked(x, self._resume(x))
        elif given is not None and self._paired:
            before, context = self._pair.open(given, x.shape[0], batched, self._precision)
        elif given is not None:
            before = self._carried(x, hidden.carried(given, shape))
        y, after, context = self._scan(x, before, context, dt, reset, mask)
        if self.stateful:
            self._commit(_stacked(after))
        last = torch.stack([state[-1] for state in after])
        shown = (last if batched else last[:, 0]).to(y.dtype, copy=True)
        if self._paired:
            memory = self._pair.close(after, context)
            return y, (shown, memory if batched else memory[:, 0])
        return y, hidden.Hidden.of(shown, [*chain.from_iterable(after), last.transpose(0, 1)])

    def _carried(self, x: Tensor, parts: State | None) -> list[State] | None:
        """From what a `Hidden` holds: the layers' states in a row, and then all their outputs."""
        size = len(self._shapes)
        if parts is None or len(parts) != 1 + size * len(self.mixers):
            return self._unstacked(x, parts)  # as earlier releases pickled it, or else refused
        return [parts[first : first + size] for first in range(0, len(parts) - 1, size)]

    def _run_packed(
        self, x: PackedSequence, state: Any, dt: Any, reset: Flags, mask: Flags
    ) -> tuple[PackedSequence, Any]:
        if mask is not None:
            raise TypeError("a packed x has no padding, and so takes no mask")
        padded, lengths = pad_packed_sequence(x, batch_first=True)
        real = (
            torch.arange(padded.shape[1], device=x.data.device) < lengths.to(x.data.device)[:, None]
        )
        if isinstance(dt, PackedSequence):
            dt = pad_packed_sequence(dt, batch_first=True)[0]
        elif dt is not None and not isinstance(dt, Real):
            raise TypeError("with a packed x, dt must be packed in the same way, or be one number")
        if isinstance(reset, PackedSequence):
            reset = pad_packed_sequence(reset, batch_first=True)[0]
        elif reset is not None:
            raise TypeError("with a packed x, reset must be packed in the same way")
        y, after = self._run(padded, state, dt, reset, real)
        if x.sorted_indices is not None:
            y, lengths = y[x.sorted_indices], lengths[x.sorted_indices.cpu()]
        return x._replace(data=pack_padded_sequence(y, lengths, True).data), after

    def extra_repr(self) -> str:
        sizes = f"{self.input_size}, {self.hidden_size}, num_layers={self.num_layers}"
        layout = f"batch_first={self.batch_first}, bidirectional={self.bidirectional}"
        layout += ', state="pair"' * self._paired
        return f"{sizes}, {layout}, dropout={self.dropout:g}, stateful={self.stateful}"


def _stacked(states: list[State]) -> State:
    if len(states) == 1:  # no copy
        return tuple([part[:, None] for part in states[0]])
    return tuple(torch.stack(parts, 1) for parts in zip(*states, strict=True))


def _by_position(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(values) > len(_POSITIONAL):
        raise TypeError("pass bias, batch_first, dropout and bidirectional by name")
    warnings.warn(
        "LaplaceRNN's fourth argument is batch_first, where nn.GRU's is bias; pass it by name",
        stacklevel=4,
    )
    return values


def _batch_first(value: Any) -> Any:
    return value.T if isinstance(value, Tensor) and value.ndim == 2 else value


def _reversed(gaps: Tensor | None, reset: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
    """The gaps and resets of the rows read backwards, where a sequence starts with a gap of 1."""
    if reset is not None:
        reset = functional.pad(reset.flip(1), (1, -1))
    if gaps is None:
        return None, reset
    gaps = gaps.flip(1)
    real, none = gaps != 0, gaps.new_zeros(gaps.shape[0], 1)
    earlier = functional.pad(hold(gaps[..., None], real, reset, none)[..., 0], (1, -1))
    first = earlier == 0 if reset is None else (earlier == 0) | reset
    return torch.where(first, 1, earlier) * real, reset
