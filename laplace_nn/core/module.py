"""The base of every layer: constants that casts cannot damage, and state of any size."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from laplace_nn.core import reruns, settings
from laplace_nn.core.bad_values import per_row, screen_state, seen_finite
from laplace_nn.integrations import distributed_checkpoint, pretrained, wrappers
from laplace_nn.integrations.torch_internals import fixed_shape
from laplace_nn.ops.inspection import is_concrete
from laplace_nn.ops.system import round_like

# The constants are derived from these, so assigning one would change only the repr.
_SETTINGS = frozenset({"dt", "scales", "working", "episodic", "n_features", "storage", "tolerance"})
_HALVES = (torch.float16, torch.bfloat16)


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off: a recurrence cannot be run in half precision."""
    kind = x.device.type
    active = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else nullcontext()


class LaplaceModule(nn.Module):
    """A module with constants, with state, or with both.

    Both follow `.to(device)`, but never drop below float32. Constants are plain attributes, which
    no loader or wrapper sees, and are cut anew from a float64 original at every move. A state
    buffer is `[B,...]`, or of shape `[0]` while it holds nothing.

    A layer with state names it with `_register_state`, writes `scan`, and has `forward` check `x`
    and return `_forward(x, ...)`. One with weights initialises them in `reset_parameters`.
    """

    stateful: bool
    scan: Callable[..., tuple[Tensor, Any]]
    holds_stream = True  # False where the state is shared by all batch rows
    _recorded: tuple[str, ...] = ()  # the attributes that a `state_dict` must agree with

    def __init__(self, least: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.least = least
        self._precision = torch.promote_types(least, torch.get_default_dtype())
        self._originals: dict[str, tuple[Tensor, bool]] = {}
        self._shapes: dict[str, tuple[int | None, ...]] = {}
        # Tools that move buffers themselves move this one, and so show where the constants must
        # go. It has the name and shape of the settings' record, for loaders that want a buffer
        # for every key. Its values are never read.
        marker = torch.zeros(settings.LENGTH if self._recorded else 0, dtype=torch.int32)
        self.register_buffer(settings.KEY, marker, persistent=False)
        self._device, self._uninitialised = marker.device, marker.is_meta
        wrappers.watch(LaplaceModule)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        wrappers.watch(LaplaceModule)  # a spawned rank unpickles its layers, and builds none

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and name in self.__dict__:
            raise AttributeError(f"{name} is fixed once a layer is built; build a new one")
        if isinstance(value, Tensor) and name in self.__dict__.get("_originals", ()):
            if self._device.type != "meta" or pretrained.was_loaded(value):
                self._replace_constant(name, value)
            return
        super().__setattr__(name, value)
        if isinstance(value, nn.Module):
            pretrained.keep_initialisation(value)
        elif name == pretrained.INITIALISED and self._uninitialised:
            pretrained.initialise_missing(self)
            for module in self._family():
                module._uninitialised = False
                module._catch_up()

    def reset_parameters(self) -> None:
        """Initialise the weights, where they need more than their own modules do."""

    def _family(self) -> list["LaplaceModule"]:
        return [module for module in self.modules() if isinstance(module, LaplaceModule)]

    # Constants, and where they are

    def _register_constant(
        self, name: str, value: Tensor, *, exact: bool = False, saved: bool = False
    ) -> None:
        """`value` is on the CPU. It keeps its dtype if `exact`, and else takes the module's.
        It is part of the `state_dict` only if `saved`."""
        self._originals[name] = value, exact
        if saved:
            self._buffers[name] = None
        self._cut(name)

    def _replace_constant(self, name: str, value: Tensor) -> None:
        if not value.is_meta:
            original, exact = self._originals[name]
            self._originals[name] = value.detach().to(original, copy=True), exact
            self._cut(name)

    def _cut(self, name: str) -> None:
        value, exact = self._originals[name]
        with torch.inference_mode(False):  # or no later backward pass could use it
            if exact:
                value = value.to(self._device, copy=True)
            else:
                value = round_like(
                    value, torch.empty(0, dtype=self._precision, device=self._device)
                )
            self.__dict__[name] = fixed_shape(value)
            if name in self._buffers:  # a second view, which a wrapper may cast without harm
                self._buffers[name] = value.detach()

    def _move(self, device: torch.device, precision: torch.dtype) -> None:
        """Take the module's own constants and buffers there."""
        recast = precision != self._precision
        if recast or device != self._device:
            self._device, self._precision = device, precision
            for name in self._originals:
                if name in self._buffers and is_concrete(saved := getattr(self, name)):
                    self._replace_constant(name, saved)  # a loader may have filled it in place
                else:
                    self._cut(name)
        for name, value in self._buffers.items():
            if value is None or name in self._originals:
                continue
            dtype = self._state_dtype(name) if recast and name in self._shapes else value.dtype
            if value.is_meta and device.type != "meta":  # there are no values to move
                self._buffers[name] = torch.zeros_like(value, device=device, dtype=dtype)
            else:
                self._buffers[name] = value.to(device, dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        buffers = dict(self._buffers)
        probe = fn(torch.empty(0, dtype=self._precision, device=self._marked_device()))
        self._buffers.update(dict.fromkeys(buffers))
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(buffers)
        self._move(probe.device, torch.promote_types(self.least, probe.dtype))
        return self

    def _marked_device(self) -> torch.device:
        return self._buffers[settings.KEY].device  # type: ignore[union-attr]

    def _catch_up(self) -> None:
        """Take the constants to where a wrapper has moved the buffers, without `.to()`."""
        if (device := self._marked_device()) != self._device:
            self._move(device, self._precision)

    def check_device(self, x: Tensor, name: str = "the input") -> None:
        """`x` is where the layer is. Call it before reading a constant."""
        if x.device == self._device:
            return
        if x.device != (device := self._marked_device()):
            raise ValueError(
                f"{name} is on {x.device} but the layer is on {device}; "
                "move one of them with .to(), or a layer built on meta with .to_empty()"
            )
        for module in self._family():
            module._move(device, module._precision)

    # State

    def _state_dtype(self, name: str) -> torch.dtype:
        """The dtype that a state buffer takes when the module is cast."""
        return self._precision

    def _register_state(self, **shapes: tuple[int | None, ...]) -> None:
        """Name the buffers, with their shapes after the batch axis; None is any size."""
        self._shapes = shapes
        for name in shapes:
            self.register_buffer(name, torch.empty(0, dtype=self._state_dtype(name)))

    def _state(self, name: str) -> Tensor | None:
        """A state buffer, or None while it holds nothing."""
        value = self._buffers[name]
        if value is None or value.ndim == 1:
            return None
        if value.dtype in _HALVES:
            raise RuntimeError(
                f"a wrapper has cast this layer's stream to {value.dtype}, which is too coarse for "
                "it. Wrap the model before its first input, or start again with reset()"
            )
        if not torch.compiler.is_compiling() and torch.is_grad_enabled() and value.is_inference():
            self._store(**{name: (value := value.clone())})  # autograd refuses the original
        return value

    def _held_state(self) -> dict[str, Tensor]:
        """The state buffers that hold anything."""
        values = {name: self._state(name) for name in self._shapes}
        return {name: value for name, value in values.items() if value is not None}

    def _store(self, **values: Tensor) -> None:
        """Replace buffers, all at once. They are never changed in place, so a graph or a
        `state_dict` that holds the old ones stays right."""
        for name, value in values.items():
            self._buffers[name] = value.detach()

    def _clear_state(self) -> None:
        empty = partial(torch.empty, 0, device=self._marked_device())
        self._store(**{name: empty(dtype=self._state_dtype(name)) for name in self._shapes})

    @contextmanager
    def _restoring_state(self) -> Iterator[None]:
        """Put the present state back after the block, on the device that the layer is on then."""
        held, precision = {name: getattr(self, name) for name in self._shapes}, self._precision
        try:
            yield
        finally:
            if precision != self._precision:
                held = {name: value.to(self._state_dtype(name)) for name, value in held.items()}
            self._store(**{name: value.to(self._marked_device()) for name, value in held.items()})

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
        before the first input. Every call that will change the state begins here."""
        reruns.refuse(self)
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
        if torch.compiler.is_compiling() and torch.is_grad_enabled():
            held = (reruns.refuse_when_run(first), *held[1:])
            self._buffers[next(iter(self._shapes))] = held[0]  # or the graph might drop it
        return held

    def _commit(self, after: Sequence[Tensor]) -> None:
        """Store the state after a call, but for rows that are not finite."""
        if not seen_finite(after):
            held, parts = self._held_state(), zip(self._shapes, after, strict=True)
            before = [held[n] if n in held else self._initial(n, part) for n, part in parts]
            after = screen_state(after, before)
        self._store(**dict(zip(self._shapes, after, strict=True)))

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget everything, or only the batch rows where the boolean `mask` `[B]` is true."""
        if mask is None:
            self._clear_state()
            return
        rows, held = self._check_mask(mask), self._held_state()
        for name, value in held.items():
            chosen = per_row(rows.to(value.device), value)
            held[name] = torch.where(chosen, self._initial(name, value), value)
        self._store(**held)

    def _check_mask(self, mask: Tensor) -> Tensor:
        rows = torch.as_tensor(mask)
        if rows.dtype != torch.bool or rows.ndim != 1:
            raise ValueError(
                f"mask must be a boolean tensor of shape [B]; got {rows.dtype} {list(rows.shape)}"
            )
        for value in self._held_state().values():
            if len(value) != len(rows):
                raise ValueError(f"mask has {len(rows)} rows, but the batch size is {len(value)}")
        return rows

    def _check_state(self, state: dict[str, Tensor]) -> None:
        """Raise `ValueError` unless the non-empty buffers `state` belong to a layer like this."""
        for name, value in state.items():
            wanted = (next(iter(state.values())).shape[0], *self._shapes[name])
            if len(wanted) != value.ndim or any(
                size not in (None, actual) for size, actual in zip(wanted, value.shape, strict=True)
            ):
                shape = ", ".join("any" if size is None else str(size) for size in wanted)
                raise ValueError(f"{name} has shape {list(value.shape)}; expected [{shape}]")

    # State dicts

    def get_extra_state(self) -> Tensor:
        """The record of the settings, which goes into the `state_dict`."""
        return settings.encode(self._settings(), self._marked_device())

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the record of other settings."""
        with self._refusing(""):
            self._compare_settings(settings.decode(state), streaming=False)

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._recorded}

    def _compare_settings(self, saved: dict[str, Any], streaming: bool) -> None:
        """Raise `ValueError` unless what was saved with these settings means the same here.
        `streaming` says that it includes a stream."""
        settings.compare(saved, self._settings())

    def _check_saved(self, state: dict[str, Tensor], constants: dict[str, Tensor]) -> None:
        """`_check_state` for all that a `state_dict` holds."""
        self._check_state(state)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if any(destination[prefix + name].ndim > 1 for name in self._shapes):
            pretrained.warn_if_saving_pretrained()
        for name in self._originals.keys() & self._buffers.keys():
            destination[prefix + name] = getattr(self, name).detach()
        for name in self._shapes:
            value = destination[prefix + name]
            if value.ndim == 1 and not keep_vars and is_concrete(value):
                grow = partial(self._grow, name)
                destination[prefix + name] = distributed_checkpoint.empty_state(value, grow)
            elif not value.is_contiguous() or value.untyped_storage().nbytes() > value.nbytes:
                destination[prefix + name] = value.clone(memory_format=torch.contiguous_format)

    def _grow(self, name: str, shape: torch.Size) -> Tensor:
        """A new state buffer, for a loader to fill."""
        self._store(**{name: getattr(self, name).new_zeros(shape)})
        return getattr(self, name)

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
        """Take the state, whatever its batch size and length, or refuse before anything loads."""
        found = {
            key.removeprefix(prefix): v for key, v in state_dict.items() if key.startswith(prefix)
        }
        with self._refusing(prefix):
            self._check_found(found)
        if local_metadata.get("assign_to_params_buffers"):
            self._join_assigned(found)
        self._uninitialised = False
        # torch copies into the buffers that it finds, so give it new ones of the right size.
        for name in found.keys() & self._shapes.keys():
            dtype = torch.promote_types(found[name].dtype, self._state_dtype(name))
            state_dict[prefix + name] = value = found[name].detach().to(dtype)
            self._store(**{name: getattr(self, name).new_empty(value.shape, dtype=dtype)})
        for name in found.keys() & self._originals.keys() & self._buffers.keys():
            self._replace_constant(name, found[name])
        state_dict.setdefault(prefix + settings.KEY, torch.empty(0))  # release 0.1 kept no record
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _check_found(self, found: Mapping[str, Tensor]) -> None:
        """Check what a `state_dict` has for this module, and the records of those inside it."""
        given = {name: found[name] for name in self._shapes if name in found}
        state = {name: value for name, value in given.items() if value.shape != (0,)}
        for path, module in self.named_modules():
            record = found.get(f"{path}.{settings.KEY}".lstrip("."))
            if isinstance(module, LaplaceModule) and record is not None:
                module._compare_settings(settings.decode(record), streaming=bool(state))
        if 0 < len(given) < len(self._shapes) and (state or self._held_state()):
            raise ValueError(f"it lacks {sorted(set(self._shapes) - set(given))}")
        saved = found.keys() & self._originals.keys() & self._buffers.keys()
        self._check_saved(state, {name: found[name] for name in saved})

    def _join_assigned(self, found: Mapping[str, Tensor]) -> None:
        """Go where the tensors are that `load_state_dict(assign=True)` hands over."""
        devices = [value.device for key, value in found.items() if not key.endswith(settings.KEY)]
        if not devices and self._device.type == "meta":
            devices = [found[settings.KEY].device if settings.KEY in found else torch.device("cpu")]
        for module in self._family() if devices else ():
            module._move(devices[0], module._precision)

    @contextmanager
    def _refusing(self, prefix: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            under = f" under {prefix!r}" if prefix else ""
            raise RuntimeError(f"the state{under} does not fit this layer: {error}") from None
