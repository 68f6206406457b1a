"""A stack of mixers behind the call of `nn.GRU`."""

from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from laplace_nn.core import checks
from laplace_nn.core.gaps import gaps_in_steps
from laplace_nn.core.hidden import Hidden
from laplace_nn.core.module import LaplaceModule
from laplace_nn.layers.laplace_mixer import LaplaceMixer
from laplace_nn.ops.chunks import hold
from laplace_nn.ops.inspection import is_symbolic

State = tuple[Tensor, ...]


class LaplaceRNN(LaplaceModule):
    """Goes where `nn.GRU` goes: `output, state = rnn(x, state)`.

    Each layer projects its input to `hidden_size` where the sizes differ, adds a `LaplaceMixer`'s
    output to it, and normalises the sum. As in `nn.GRU`, `state` is each layer's last output,
    `[num_layers * directions,B,hidden_size]`. It also carries the mixers' memory, through
    `detach`, `clone`, `to`, `state[:, rows]` and a product with 0 or 1 for each row.

    Args:
        input_size, hidden_size, num_layers, batch_first, dropout, bidirectional: as for `nn.GRU`.
            There is no `bias`, so pass the last three by name.
        reach, heads, key_size, dt, stateful: as for `LaplaceMixer`.

    Examples:
        >>> rnn = LaplaceRNN(10, 64, num_layers=2, batch_first=True)
        >>> output, state = rnn(torch.randn(3, 50, 10))
        >>> output, state = rnn(torch.randn(3, 20, 10), state.detach())
        >>> output.shape, state[-1].shape
        (torch.Size([3, 20, 64]), torch.Size([3, 64]))
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        *,
        reach: float | None = None,
        heads: int | None = None,
        key_size: int = 16,
        dt: float = 1.0,
        stateful: bool = False,
    ) -> None:
        super().__init__()
        self.input_size = checks.count("input_size", input_size)
        self.hidden_size = checks.count("hidden_size", hidden_size)
        self.num_layers = checks.count("num_layers", num_layers)
        if not 0 <= checks.finite("dropout", dropout) <= 1:
            raise ValueError(f"dropout must be from 0 to 1, not {dropout}")
        self.batch_first, self.dropout, self.bidirectional = batch_first, dropout, bidirectional
        self.dt, self.stateful = checks.positive("dt", dt), stateful
        directions = 2 if bidirectional else 1
        sizes = [input_size] * directions + [directions * hidden_size] * directions * (
            num_layers - 1
        )
        self.inputs = nn.ModuleList(
            nn.Identity() if index and not bidirectional else nn.Linear(size, hidden_size)
            for index, size in enumerate(sizes)
        )
        self.mixers = nn.ModuleList(
            LaplaceMixer(hidden_size, reach, heads=heads, key_size=key_size, dt=dt) for _ in sizes
        )
        self.norms = nn.ModuleList(nn.LayerNorm(hidden_size) for _ in sizes)
        self._name_state()

    def forward(
        self,
        x: Tensor | PackedSequence,
        state: Tensor | None = None,
        dt: checks.Times | PackedSequence | None = None,
        reset: Tensor | PackedSequence | None = None,
    ) -> tuple[Any, Tensor]:
        """Run a sequence.

        Args:
            x: `[T,B,input_size]`, or `[B,T,input_size]` if `batch_first`; one sequence
                `[T,input_size]`; or a `PackedSequence`. The output has the same form.
            state: what an earlier call returned. None or zeros start from nothing.
            dt, reset: as for `LaplaceMixer`, but laid out or packed as `x` is.
        """
        if isinstance(x, PackedSequence):
            return self._run_packed(x, state, dt, reset)
        if isinstance(dt, PackedSequence) or isinstance(reset, PackedSequence):
            raise TypeError("dt and reset may be packed only if x is")
        if isinstance(x, Tensor) and x.ndim == 2:
            y, hidden = self._run(x[None], state, dt, None if reset is None else reset[None])
            return y[0], Hidden.of(hidden[-1][0], hidden)
        if not self.batch_first:
            checks.tensor("x", x, "T,B,N", N=self.input_size)
            x, dt, reset = x.transpose(0, 1), _batch_first(dt), _batch_first(reset)
        y, hidden = self._run(x, state, dt, reset)
        return (y if self.batch_first else y.transpose(0, 1).contiguous()), _shown(hidden)

    def scan(
        self,
        x: Tensor,
        state: State | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, State]:
        """`forward` as the other layers have it, for export: always batch-first, and with the
        state as a tuple of plain tensors `[B,...]`."""
        checks.tensor("x", x, "B,T,N", N=self.input_size)
        self.check_device(x)
        if state is None:
            state = tuple(
                x.new_zeros(x.shape[0], *shape, dtype=self._precision)  # type: ignore[arg-type]
                for shape in self._shapes.values()
            )
        elif isinstance(state, Tensor) or [part.shape for part in state] != [
            (x.shape[0], *shape) for shape in self._shapes.values()
        ]:
            raise ValueError(f"state is not one that this layer gave for a batch of {x.shape[0]}")
        x, gaps = gaps_in_steps(x, dt, self.dt, self._precision)
        clocks = [(gaps, checks.reset(x, reset))]
        if not is_symbolic(x.numel()) and not x.numel():
            return x.new_zeros(*x.shape[:2], self.hidden_size * (1 + self.bidirectional)), state
        if self.bidirectional:
            clocks.append(_reversed(*clocks[0]))
        after = []
        for layer in range(self.num_layers):
            x = functional.dropout(x, self.dropout, self.training) if layer else x
            outputs = []
            for backwards, clock in enumerate(clocks):
                index = layer * len(clocks) + backwards
                before = tuple(part[:, index] for part in state)
                y, parts = self._layer(index, x.flip(1) if backwards else x, before, *clock)
                outputs.append(y.flip(1) if backwards else y)
                after.append(parts)
            x = torch.cat(outputs, -1) if self.bidirectional else y
        if len(after) == 1:  # no copy
            return x, tuple(part[:, None] for part in after[0])
        return x, tuple(torch.stack(parts, 1) for parts in zip(*after, strict=True))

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

    def _layer(
        self, index: int, x: Tensor, state: State, gaps: Tensor | None, reset: Tensor | None
    ) -> tuple[Tensor, State]:
        mixer: Any = self.mixers[index]
        x = self.inputs[index](x)
        mixed, after = mixer.scan(x, state[:-1], None if gaps is None else gaps * self.dt, reset)
        y = self.norms[index](x + mixed)
        if gaps is not None:
            y = hold(y, gaps != 0, reset, state[-1])
        return y, (*after, y[:, -1].to(self._precision))

    def _run(
        self, x: Tensor, hidden: Tensor | None, dt: checks.Times | None, reset: Tensor | None
    ) -> tuple[Tensor, State]:
        checks.tensor("x", x, "B,T,N", N=self.input_size)
        if self.stateful and hidden is not None:
            raise ValueError("a stateful layer holds its own state; pass none")
        before = self._resume(x) if self.stateful else self._carried(hidden, x.shape[0])
        y, after = self.scan(x, before, dt, reset)
        if self.stateful:
            self._commit(after)
        return y, after

    def _carried(self, hidden: Tensor | None, rows: int) -> State | None:
        if hidden is None:
            return None
        if not isinstance(hidden, Tensor):
            raise TypeError(f"state must be one tensor, as for nn.GRU, not {type(hidden).__name__}")
        shape = (len(self.mixers), rows, self.hidden_size)
        if isinstance(hidden, Hidden) and hidden.state:
            # A change through a view, such as `hidden[0].zero_()`, has not reached the memory.
            shown = hidden.reshape(-1, *hidden.state[-1].shape[::2])
            last = hidden.state[-1].transpose(0, 1).to(shown)
            _insist((shown == last) | last.isnan(), wait=False)
            return hidden.state
        if hidden.shape != shape and (hidden.shape != shape[::2] or rows != 1):
            raise ValueError(f"state must have shape {list(shape)}; got {list(hidden.shape)}")
        if hidden.requires_grad and hidden.is_leaf:
            raise ValueError("an initial state cannot be learned; put a learned step before x")
        _insist(hidden == 0, wait=True)
        return None

    def _run_packed(
        self, x: PackedSequence, state: Tensor | None, dt: Any, reset: Any
    ) -> tuple[PackedSequence, Tensor]:
        padded, lengths = pad_packed_sequence(x, batch_first=True)
        real = (
            torch.arange(padded.shape[1], device=x.data.device) < lengths.to(x.data.device)[:, None]
        )
        if isinstance(dt, PackedSequence):
            dt = pad_packed_sequence(dt, batch_first=True)[0]
        elif dt is None or isinstance(dt, Real):
            dt = (
                real if dt is None else real * padded.new_full((), float(dt), dtype=self._precision)
            )
        else:
            raise TypeError("with a packed x, dt must be packed in the same way, or be one number")
        if isinstance(reset, PackedSequence):
            reset = pad_packed_sequence(reset, batch_first=True)[0]
        elif reset is not None:
            raise TypeError("with a packed x, reset must be packed in the same way")
        y, hidden = self._run(padded, state, dt, reset)
        if x.sorted_indices is not None:
            y, lengths = y[x.sorted_indices], lengths[x.sorted_indices.cpu()]
        return x._replace(data=pack_padded_sequence(y, lengths, True).data), _shown(hidden)

    def extra_repr(self) -> str:
        sizes = f"{self.input_size}, {self.hidden_size}, num_layers={self.num_layers}"
        layout = f"batch_first={self.batch_first}, bidirectional={self.bidirectional}"
        return f"{sizes}, {layout}, dropout={self.dropout:g}, stateful={self.stateful}"


def _insist(intact: Tensor, wait: bool) -> None:
    problem = (
        "state holds no memory: pass None, zeros, or what this layer returned. That keeps it only "
        "through detach, clone, to, [:, rows], [:, rows] = 0 and a product with 0 or 1 for each row"
    )
    if not checks.require(intact, problem, wait=wait):
        torch._assert_async(intact.all(), problem)


def _shown(state: State) -> Tensor:
    return Hidden.of(state[-1].transpose(0, 1).clone(memory_format=torch.contiguous_format), state)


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
