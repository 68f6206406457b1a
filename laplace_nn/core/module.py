"""The base of every layer: constants that casts cannot damage, and state of any size."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from laplace_nn.ops.system import round_like

# The constants are derived from these, so assigning one would change only the repr.
_SETTINGS = frozenset({"dt", "scales", "working", "episodic", "n_features", "storage", "tolerance"})


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off: a recurrence cannot be run in half precision."""
    kind = x.device.type
    active = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else nullcontext()


class PreciseModule(nn.Module):
    """A module whose own buffers follow `.to(device)`, but never drop below float32.

    Constants are cut anew from a float64 original at every move, so `.half().double()` and
    `to_empty` lose nothing.
    """

    def __init__(self, least: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.least = least
        self._precision = torch.promote_types(least, torch.get_default_dtype())
        self._originals: dict[str, tuple[Tensor, bool]] = {}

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


class StatefulModule(PreciseModule):
    """A layer with state buffers, each `[B,...]`, or of shape `[0]` while it holds nothing."""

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

    def _continue(self, name: str, x: Tensor) -> Tensor | None:
        """The state buffer `name`, checked to be one that `x` `[B,T,N]` can continue."""
        state = self._state(name)
        if state is not None and (state.shape[0], state.shape[1]) != (x.shape[0], x.shape[2]):
            raise ValueError(
                f"this layer holds a stream with batch size {state.shape[0]} and {state.shape[1]} "
                f"features, but the input has shape {list(x.shape)}; reset() starts a new stream"
            )
        return state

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
            held[name] = torch.where(per_row(rows.to(value.device), value), 0, value)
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


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """`[B]` as `[B,1,...]`, to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def mark_invalid(y: Tensor, valid: Tensor | None) -> Tensor:
    """NaN in the rows that are not `valid` `[B]`: what could not be refused must not look right."""
    return y if valid is None else torch.where(per_row(valid, y), y, torch.nan)


def _keep_streams_apart(parent: nn.Module, _: str, child: nn.Module | None) -> None:
    """Tell `DistributedDataParallel` not to broadcast rank 0's stream to the other ranks.

    It only reads its list of exceptions from the root module, which a layer cannot reach, so
    the names are added when it takes the model in.
    """
    if child is not None and isinstance(parent, nn.parallel.DistributedDataParallel):
        for path, module in child.named_modules():
            if isinstance(module, PreciseModule):
                names = module.named_buffers(path, recurse=False, remove_duplicate=False)
                parent.parameters_to_ignore.update(name for name, _ in names)


nn.modules.module.register_module_module_registration_hook(_keep_streams_apart)
