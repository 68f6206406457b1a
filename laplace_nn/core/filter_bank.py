"""The constants of one `Timescales`, held where `.to()` finds them."""

import warnings
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.core import checks, settings
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales, design
from laplace_nn.integrations.torch_internals import fixed_shape
from laplace_nn.ops.discrete import TABLE_STEPS, DiscreteSystem
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.regular import Tables, build_tables
from laplace_nn.ops.system import Exposed, System

# A unit moves by about dt / tau of its distance to the input in each step, and a float32 sum
# stalls once that is under half a last digit: it ends 3e-8 * tau / dt short of a steady input.
# For slower units than this the state is summed in float64; all other work stays float32.
SLOW_STEPS = 5000


class FilterBank(LaplaceModule):
    """Hands a layer its `System`, and with a `dt`, the `DiscreteSystem` that scans it.

    If `exposed`, the scan puts out the state instead of the timeline. If `learnable`, the
    parameter `stretch` is the logarithm of each tau over its initial value.
    """

    rates: Tensor
    weights: Tensor
    initial_taus: Tensor
    any_range = False  # set by a layer whose weights belong to no unit, but to their spacing
    _recorded = ("scales", "dt")

    def __init__(
        self,
        scales: Timescales,
        dt: float | None = None,
        *,
        learnable: bool = False,
        exposed: bool = False,
    ) -> None:
        if not isinstance(scales, Timescales):
            raise TypeError(
                f"expected a Timescales, such as Timescales(2, 100), not {type(scales).__name__}"
            )
        taus, system, dtype, self.width = design(scales)
        super().__init__(dtype)
        self.scales, self.exposed, self._kind = scales, exposed, type(system)
        self.state_shape = (system.weights.shape[0], system.weights.shape[2])
        self._register_constant("rates", system.rates, exact=True)
        self._register_constant("weights", system.weights, exact=True)
        self._register_constant("initial_taus", taus, exact=True)
        self.stretch = nn.Parameter(torch.zeros(len(system.rates))) if learnable else None
        self._fixed: DiscreteSystem | None = None
        self._learned: tuple[Tensor, DiscreteSystem] | None = None  # and the `stretch` it is for
        self.carried = dtype  # the least for a state that lives from call to call
        if dt is not None:
            self.dt = checks.positive("dt", dt)
            if scales.tau_max / self.dt > SLOW_STEPS:
                self.carried = torch.float64
            self.warn_if_undersampled(self.dt)
            if not learnable:
                with torch.device("cpu"), torch.inference_mode(False):
                    tables = build_tables(self._outputs(system), self.dt, TABLE_STEPS, taus)
                for name, table in zip(Tables._fields, tables, strict=True):
                    self._register_constant(name, table)
                self._gather()

    def reset_parameters(self) -> None:
        """Go back to the initial taus."""
        if self.stretch is not None:
            nn.init.zeros_(self.stretch)

    def steps(
        self, x: Tensor, dt: checks.Times | None, *, wait: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """`checks.steps`, with a warning where one number for `dt` does not suit these units.
        A boolean `dt` is a padding mask, and stays one, so that no device need read its values."""
        if isinstance(dt, Tensor) and dt.dtype == torch.bool:
            x, gaps = checks.steps(x, dt.float())
            return x, None if gaps is None else gaps.bool()
        checked = checks.steps(x, dt, wait=wait)
        if not torch.compiler.is_compiling() and isinstance(dt, float | int) and dt > 0:
            self.warn_if_undersampled(dt)
            if self.scales.tau_max / dt > 10 * SLOW_STEPS and self.carried != torch.float64:
                warnings.warn(
                    f"steps of dt={dt:g} are too fine for this layer's float32 state at "
                    f"tau_max={self.scales.tau_max:g}; build the layer with that dt",
                    stacklevel=1,
                )
        return checked

    def warn_if_undersampled(self, dt: float) -> None:
        """Pulses `dt` apart miss a kernel that is about as narrow as that."""
        if self.width * self.scales.tau_min < dt:
            warnings.warn(
                f"steps of dt={dt:g} under-sample the unit at tau_min={self.scales.tau_min:g}; "
                f"raise tau_min to {1.05 * dt / self.width:.2g} or more, lower the order, "
                "or use a smaller dt",
                stacklevel=1,  # one place, so that Python shows each message once
            )

    @property
    def system(self) -> System:
        self._catch_up()
        system = self._kind(self.rates, self.weights)
        if self.stretch is None:
            return system
        factor = self.stretch.double().exp()[:, None]
        gain = factor[..., None] ** self.scales.g
        return replace(system, rates=self.rates / factor, weights=self.weights * gain)

    @property
    def taus(self) -> Tensor:
        """The present peak times, float64."""
        self._catch_up()
        return self.initial_taus * (1 if self.stretch is None else self.stretch.double().exp())

    @property
    def discrete(self) -> DiscreteSystem:
        self._catch_up()
        if self._fixed is not None:
            return self._fixed
        if (stretch := self._resting_stretch()) is None:
            return DiscreteSystem(self._outputs(self.system), self.dt, self._precision)
        if self._learned is None or not torch.equal(self._learned[0], stretch):
            with torch.inference_mode(False), torch.no_grad(), full_precision(stretch):
                system, like = (
                    self._outputs(self.system),
                    torch.empty(0, dtype=self._precision, device="cpu"),
                )
                tables = build_tables(system, self.dt, TABLE_STEPS, like)
                self._learned = stretch.clone(), DiscreteSystem(system, self.dt, like.dtype, tables)
        return self._learned[1]

    def _resting_stretch(self) -> Tensor | None:
        """The values of `stretch`, if no derivative is owed to them and they can be read for free.
        Tables can then be kept from one call to the next."""
        stretch = self.stretch
        if torch.compiler.is_compiling() or type(stretch) is not nn.Parameter:
            return None
        if stretch.requires_grad and torch.is_grad_enabled():
            return None
        return values if on_host(values := stretch.detach()) else None

    def _gather(self) -> None:
        """Put the constants of fixed taus together once, and not at every step."""
        tables = Tables(*(getattr(self, name) for name in Tables._fields))
        self._fixed = DiscreteSystem(self._outputs(self.system), self.dt, self._precision, tables)
        fixed_shape(self._fixed.system.weights)

    def _move(self, device: torch.device, precision: torch.dtype) -> None:
        super()._move(device, precision)
        self._learned = None
        if self._fixed is not None:
            with torch.inference_mode(False):
                self._gather()

    def _settings(self) -> dict[str, Any]:
        return asdict(self.scales) | ({"dt": self.dt} if hasattr(self, "dt") else {})

    def _compare_settings(self, saved: dict[str, Any], streaming: bool) -> None:
        own = self._settings()
        if saved and self.any_range and not streaming:
            saved, own = _without_range(saved), _without_range(own)
        settings.compare(saved, own)

    def _outputs(self, system: System) -> System:
        return Exposed.of(system) if self.exposed else system

    def promote(self, value: Tensor) -> Tensor:
        """`value` in a dtype that a state may have."""
        return value.to(torch.promote_types(value.dtype, self._precision))

    def start(self, x: Tensor, state: Tensor | None = None) -> Tensor:
        """The state from which to run `x` `[B,T,N]`: `state`, checked, or else zeros."""
        self.check_device(x)
        dtype = torch.promote_types(torch.promote_types(x.dtype, self._precision), self.carried)
        groups, size = self.state_shape
        if state is None:
            return x.new_zeros(x.shape[0], x.shape[2], groups, size, dtype=dtype)
        checks.tensor("state", state, "B,N,G,S", B=x.shape[0], N=x.shape[2], G=groups, S=size)
        return state.to(torch.promote_types(dtype, state.dtype))

    def check_state(self, state: Tensor) -> None:
        """`state` is a Laplace state of these timescales, with any leading axes."""
        if not isinstance(state, Tensor) or not state.is_floating_point():
            raise TypeError("a Laplace state is a floating-point tensor")
        if state.shape[-2:] != self.state_shape:
            raise ValueError(
                f"a Laplace state of {self.scales} ends in the axes {list(self.state_shape)}; "
                f"got shape {list(state.shape)}. LaplaceEncoder makes one"
            )

    def __repr__(self) -> str:
        promoted = ", float64 state" if self.carried == torch.float64 else ""
        return f"{self.scales}{promoted}{'' if self.stretch is None else ', learnable'}"


def _without_range(recorded: dict[str, Any]) -> dict[str, Any]:
    rest = dict(recorded)
    span, steps = rest.pop("tau_max") / rest.pop("tau_min"), max(rest.pop("n_taus") - 1, 1)
    return {
        "a ratio between neighbouring taus (from tau_min, tau_max and n_taus)": span ** (1 / steps)
    } | rest
