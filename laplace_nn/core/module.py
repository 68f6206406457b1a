"""The base of every layer: constants that casts cannot damage, and state of any size."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor, nn

from laplace_nn.core.bad_values import per_row, screen_state
from laplace_nn.ops.system import round_like

# The constants are derived from these, so assigning one would change only the repr.
_SETTINGS = frozenset({"dt", "scales", "working", "episodic", "n_features", "storage", "tolerance"})


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off: a recurrence cannot be run in half precision."""
    kind = x.device.type
    active = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else nullcontext()


class LaplaceModule(nn.Module):
    """A module with constants, with state, or with both.

    Both follow `.to(device)`, but never drop below float32. Constants are cut anew from a float64
    original at every move, so `.half().double()` and `to_empty` lose nothing. A state buffer is
    `[B,...]`, or of shape `[0]` while it holds nothing.

    A layer with state names it with `_register_state`, writes `scan`, and has `forward` check `x`
    and return `_forward(x, ...)`.
    """

    stateful: bool
    scan: Callable[..., tuple[Tensor, Any]]

    def __init__(self, least: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.least = least
        self._precision = torch.promote_types(least, torch.get_default_dtype())
        self._originals: dict[str, tuple[Tensor, bool]] = {}
        self._shapes: dict[str, tuple[int | None, ...]] = {}
        _hook_into_ddp()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _hook_into_ddp()  # a spawned rank unpickles its layers, and builds none

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and name in self.__dict__:
            raise AttributeError(f"{name} is fixed once a layer is built; build a new one")
        super().__setattr__(name, value)

    def _register_constant(
        self, name: str, value: Tensor, *, exact: bool = False, saved: bool = False
    ) -> None:
        """`value` is on the CPU. It keeps its dtype if `exact`, and else takes the module's.
        It is part of the `state_dict` only if `saved`."""
        self._originals[name] = value, exact
        self.register_buffer(name, self._cut(name, torch.get_default_device()), persistent=saved)

    def _replace_constant(self, name: str, value: Tensor) -> None:
        """Give an exact constant a new value."""
        self._originals[name] = value.to("cpu", torch.float64, copy=True), True
        self._buffers[name] = self._cut(name, getattr(self, name).device)

    def _cut(self, name: str, device: torch.device) -> Tensor:
        value, exact = self._originals[name]
        with torch.inference_mode(False):  # or no later backward pass could use it
            if exact:
                return value.to(device, copy=True)
            return round_like(value, torch.empty(0, dtype=self._precision, device=device))

    def _state_dtype(self, name: str) -> torch.dtype:
        """The dtype that a state buffer takes when the module is cast."""
        return self._precision

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        buffers = {name: value for name, value in self._buffers.items() if value is not None}
        device = next(iter(buffers.values())).device
        probe = fn(torch.empty(0, dtype=self._precision, device=device))
        self._buffers.update(dict.fromkeys(buffers))
        try:
            super()._apply(fn, recurse)
            before, self._precision = self._precision, torch.promote_types(self.least, probe.dtype)
            for name, value in buffers.items():
                if (probe.device, self._precision) == (device, before):
                    continue
                if name in self._originals:
                    buffers[name] = self._cut(name, probe.device)
                elif value.is_meta:  # there are no values to move
                    buffers[name] = torch.zeros_like(value, device=probe.device)
                else:
                    dtype = value.dtype if self._precision == before else self._state_dtype(name)
                    buffers[name] = value.to(probe.device, dtype)
        finally:
            self._buffers.update(buffers)
        return self

    def _register_state(self, **shapes: tuple[int | None, ...]) -> None:
        """Name the buffers, with their shapes after the batch axis; None is any size."""
        self._shapes = shapes
        for name in shapes:
            self.register_buffer(name, torch.empty(0, dtype=self._state_dtype(name)))

    def _state(self, name: str) -> Tensor | None:
        """A state buffer, or None while it holds nothing."""
        value: Tensor = getattr(self, name)
        if value.ndim == 1:
            return None
        if not torch.compiler.is_compiling() and torch.is_grad_enabled() and value.is_inference():
            self._store(**{name: (value := value.clone())})  # autograd refuses the original
        return value

    def _store(self, **values: Tensor) -> None:
        """Replace buffers, all at once. They are never changed in place, so a graph or a
        `state_dict` that holds the old ones stays right."""
        self._buffers.update({name: value.detach() for name, value in values.items()})

    def _initial(self, name: str, like: Tensor) -> Tensor:
        """What the state buffer `name` holds before any input. It broadcasts against `like`."""
        return like.new_zeros(())

    def _forward(self, x: Tensor, **arguments: Any) -> Tensor:
        """`scan` from nothing, or if the layer is stateful, from its buffers and into them.

        `scan` takes and returns its state as a tuple in the order of `_register_state`, or as a
        tensor if there is only one. `x` has been checked to be a batch.
        """
        if not self.stateful:
            return self.scan(x, None, **arguments)[0]
        before, single = self._resume(x), len(self._shapes) == 1
        y, after = self.scan(x, before[0] if single and before else before, **arguments)
        self._commit((after,) if single else after)
        return y

    def _resume(self, x: Tensor) -> tuple[Any, ...] | None:
        """The state buffers, checked to be a stream that `x` `[B,...]` can continue, or None
        before the first input."""
        held = tuple([self._state(name) for name in self._shapes])
        if (first := held[0]) is None:
            return None
        follows_input = next(iter(self._shapes.values()))[0] is None  # in its number of features
        if first.shape[0] != x.shape[0] or (follows_input and first.shape[1] != x.shape[-1]):
            features = f" and {first.shape[1]} features" if follows_input else ""
            raise ValueError(
                f"this layer holds a stream with batch size {first.shape[0]}{features}, but the "
                f"input has shape {list(x.shape)}; reset() starts a new stream"
            )
        return held

    def _commit(self, after: Sequence[Tensor]) -> None:
        """Store the state after a call, but for rows that are not finite."""
        names = list(self._shapes)

        def before(index: int) -> Tensor:
            held = self._state(names[index])
            return self._initial(names[index], after[index]) if held is None else held

        self._store(**dict(zip(names, screen_state(after, before), strict=True)))

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget everything, or only the batch rows where the boolean `mask` `[B]` is true."""
        if mask is None:
            self._store(**{name: getattr(self, name).new_empty(0) for name in self._shapes})
            return
        rows = torch.as_tensor(mask)
        if rows.dtype != torch.bool or rows.ndim != 1:
            raise ValueError(
                f"mask must be a boolean tensor of shape [B]; got {rows.dtype} {list(rows.shape)}"
            )
        held = {name: value for name in self._shapes if (value := self._state(name)) is not None}
        for name, value in held.items():
            if len(value) != len(rows):
                raise ValueError(f"mask has {len(rows)} rows, but the batch size is {len(value)}")
            chosen = per_row(rows.to(value.device), value)
            held[name] = torch.where(chosen, self._initial(name, value), value)
        self._store(**held)

    def _check_state(self, state: dict[str, Tensor]) -> None:
        """Raise `ValueError` unless the non-empty buffers `state` belong to a layer like this."""
        for name, value in state.items():
            wanted = (next(iter(state.values())).shape[0], *self._shapes[name])
            if len(wanted) != value.ndim or any(
                size not in (None, actual) for size, actual in zip(wanted, value.shape, strict=True)
            ):
                shape = ", ".join("any" if size is None else str(size) for size in wanted)
                raise ValueError(f"{name} has shape {list(value.shape)}; expected [{shape}]")

    def _check_saved(self, state: dict[str, Tensor], constants: dict[str, Tensor]) -> None:
        """`_check_state` for all that a `state_dict` holds."""
        self._check_state(state)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._shapes:
            value = destination[prefix + name]
            if not value.is_contiguous() or value.untyped_storage().nbytes() > value.nbytes:
                destination[prefix + name] = value.clone(memory_format=torch.contiguous_format)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Take the state whole, whatever its batch size and length, or leave the old one."""
        given = {
            name: state_dict[prefix + name] for name in self._shapes if prefix + name in state_dict
        }
        constants = {
            name: state_dict[prefix + name]
            for name in self._originals
            if prefix + name in state_dict and name not in self._non_persistent_buffers_set
        }
        loaded = {name: value for name, value in given.items() if value.shape != (0,)}
        try:
            if given and len(given) < len(self._shapes):
                raise ValueError(f"it lacks {sorted(set(self._shapes) - set(given))}")
            self._check_saved(loaded, constants)
        except ValueError as error:
            error_msgs.append(f"the state under {prefix!r} does not fit this layer: {error}")
            return
        # torch copies into the buffers that it finds, so give it new ones of the right size.
        for name, value in given.items():
            dtype = torch.promote_types(value.dtype, self._state_dtype(name))
            self._store(**{name: getattr(self, name).new_empty(value.shape, dtype=dtype)})
        for name, value in constants.items():
            self._replace_constant(name, value)
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


@cache
def _hook_into_ddp() -> None:
    """Register, once, the only global hook. Importing must change nothing, so it waits for the
    first layer."""
    nn.modules.module.register_module_module_registration_hook(_keep_streams_apart)


def _keep_streams_apart(parent: nn.Module, _: str, child: nn.Module | None) -> None:
    """Tell `DistributedDataParallel` not to broadcast rank 0's stream to the other ranks.

    It only reads its list of exceptions from the root module, which a layer cannot reach, so
    the names are added when it takes the model in.
    """
    if child is not None and isinstance(parent, nn.parallel.DistributedDataParallel):
        for path, module in child.named_modules():
            if isinstance(module, LaplaceModule):
                names = module.named_buffers(path, recurse=False, remove_duplicate=False)
                parent.parameters_to_ignore.update(name for name, _ in names)
