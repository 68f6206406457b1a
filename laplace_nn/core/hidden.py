"""The second result of `LaplaceRNN`, which programs for `nn.GRU` use in two ways."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.integrations.torch_internals import assert_async, make_subclass, without_subclasses
from laplace_nn.ops.inspection import on_host

_MOVES = {"detach", "clone", "contiguous", "cpu", "cuda", "to"}
_PRODUCTS = {"mul", "__mul__", "__rmul__"}
_PAIR = 'With state="pair", the state is two ordinary tensors (h, c), and any h steers the layer'
_LOST = (
    "state holds no memory: pass None, zeros, or what this layer returned. That keeps it only "
    "through detach, clone, to, [:, rows], [:, rows] = 0 and a product with 0 or 1 for each row. "
    + _PAIR
)


class Hidden(Tensor):
    """Each layer's last output `[layers,B,hidden]`, which carries the whole state along.

    Detaching, cloning, moving, choosing batch rows and multiplying rows by 0 or 1 apply to the
    state too. Any other operation gives a plain tensor, from which no sequence can continue.
    """

    state: tuple[Tensor, ...] = ()  # each [B,...]; the last is the outputs, [B,layers,hidden]

    @classmethod
    def of(cls, outputs: Tensor, state: Sequence[Tensor]) -> Tensor:
        """`outputs` with `state`. A tracer's own kind of tensor cannot carry it."""
        if not torch.compiler.is_dynamo_compiling() and type(outputs) is not Tensor:
            return outputs
        if torch.compiler.is_dynamo_compiling():
            hidden = outputs.as_subclass(cls)
        elif outputs.requires_grad:  # a view could not be detached in place
            hidden = make_subclass(cls, torch.empty_like(outputs))
            with without_subclasses():
                hidden.copy_(outputs)
        else:
            hidden = make_subclass(cls, outputs)
        hidden.state = tuple(state)
        return hidden

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        with without_subclasses():
            result = func(*args, **(kwargs or {}))
            if name in _PRODUCTS and len(args) == 2 and isinstance(args[1], cls):
                args = args[::-1]
            if not args or not isinstance(args[0], cls) or not isinstance(result, Tensor):
                return result
            source, others = args[0], args[1:]
            if result is source:
                if name == "detach_":
                    source.state = tuple(part.detach() for part in source.state)
                elif name == "__imul__" or name.endswith("_"):
                    change = _scaling(source, *others) if name in ("mul_", "__imul__") else None
                    source.state = () if change is None else tuple(map(change, source.state))
                return result
            if func == Tensor.data.__get__:  # type: ignore[attr-defined]
                name = "detach"
            change = _same_change(name, source, others, result)
            return result if change is None else cls.of(result, [*map(change, source.state)])

    def __setitem__(self, index: Any, value: Any) -> None:
        """`hidden[:, rows] = 0` starts those rows anew."""
        state, rows = self.state, _chosen_rows(self, index)
        with without_subclasses():
            Tensor.__setitem__(self, index, value)
        self.state = ()
        if rows is not None and isinstance(value, (int, float)) and value == 0:
            self.state = tuple(part.index_fill(0, rows.flatten(), 0) for part in state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))


torch.serialization.add_safe_globals([Hidden])  # it holds only tensors, so `torch.load` may read it


def carried(given: Any, shape: tuple[int, int, int]) -> tuple[Tensor, ...] | None:
    """The state in a `Hidden`, or None for zeros of that `shape`. Anything else is refused."""
    if not isinstance(given, Tensor):
        raise TypeError(
            f"state must be one tensor, as for nn.GRU, not {type(given).__name__}. {_PAIR}"
        )
    if isinstance(given, Hidden) and given.state:
        if torch.compiler.is_compiling():  # a graph takes only plain tensors
            return given.state
        with without_subclasses():
            last = given.state[-1]
            if given.requires_grad and not last.requires_grad:
                raise ValueError(
                    "the memory in this state has lost its gradients, as under reentrant "
                    f"checkpointing; pass use_reentrant=False. {_PAIR}"
                )
            # A change through a view, such as `hidden[0].zero_()`, has not reached the memory.
            shown = given.reshape(-1, *last.shape[::2])
            last = last.transpose(0, 1).to(shown)
            if not (on_host(last) and torch.equal(shown, last)):
                _insist((shown == last) | last.isnan(), wait=False)
        return given.state
    if given.shape != shape and (given.shape != shape[::2] or shape[1] != 1):
        raise ValueError(f"state must have shape {list(shape)}; got {list(given.shape)}")
    _insist(given == 0, wait=True)
    learned = given.is_leaf or (torch.is_grad_enabled() and not isinstance(given, Hidden))
    if given.requires_grad and learned:
        raise ValueError(f"an initial state cannot be learned in this form. {_PAIR}")
    return None


def _insist(intact: Tensor, wait: bool) -> None:
    if not checks.require(intact, _LOST, wait=wait):
        assert_async(intact.all(), _LOST)


def _same_change(
    name: str, source: Hidden, others: Sequence[Any], result: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """What the operation `name` on the outputs means for a part of the state, if anything."""
    if name == "detach":
        return Tensor.detach
    if name in _MOVES:  # no part is ever changed in place, or cast
        return lambda part: part.to(result.device)
    if name in _PRODUCTS and len(others) == 1 and result.shape == source.shape:
        return _scaling(source, others[0])
    rows = None
    if name == "__getitem__":
        rows = _chosen_rows(source, others[0])
    elif name == "index_select" and source.ndim == 3 and len(others) == 2 and others[0] in (1, -2):
        rows = others[1]
    return None if rows is None else lambda part: part[rows.flatten()]


def _chosen_rows(source: Tensor, index: Any) -> Tensor | None:
    """The batch rows of an index that is `[:, rows]` or `[:, rows, :]`."""
    if source.ndim != 3 or not isinstance(index, tuple) or len(index) not in (2, 3):
        return None
    if not all(isinstance(part, slice) and part == slice(None) for part in index[::2]):
        return None
    rows = torch.arange(source.shape[1], device=source.device)[index[1]]
    return rows if rows.ndim <= 1 and index[1] is not Ellipsis else None


def _scaling(source: Tensor, factor: Any) -> Callable[[Tensor], Tensor] | None:
    """For a factor that is one number for each batch row. Only 0 and 1 have a meaning, so any
    other gives NaN."""
    factor = torch.as_tensor(factor, device=source.device)
    rows = source.shape[1] if source.ndim == 3 else 1
    if factor.numel() != 1 and factor.shape[-2:] != (factor.numel(), 1):
        return None
    factor = factor.flatten().expand(rows)
    if factor.is_cpu and not ((factor == 0) | (factor == 1)).all():
        return None

    def scale(part: Tensor) -> Tensor:
        each = factor.view(-1, *[1] * (part.ndim - 1))
        return torch.where(each == 1, part, torch.where(each == 0, 0.0, torch.nan).to(part))

    return scale
