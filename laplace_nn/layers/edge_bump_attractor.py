"""The Laplace transform of one event, past or future, held by a continuous attractor.

Equation numbers are those of Daniels and Howard, "Continuous Attractor Networks for Laplace
Neural Manifolds".
"""

import math
import warnings
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.core import checks, seeding
from laplace_nn.core.errors import named_errors
from laplace_nn.core.module import LaplaceModule, full_precision

State = tuple[Tensor, Tensor]  # the activity [B,2,L], and the number of steps taken [B,1]

_HALF = math.log(2)  # A: it puts F = 1/2, and so x = 0, at the edge


@named_errors
class EdgeBumpAttractor(LaplaceModule):
    """An edge and a bump that travel along a line of units, at the logarithm of an event's time.

        dx/dt = -x + I + w_r * tanh(x / sigma_r) - sigma_h velocity v(n) tanh(y / sigma_h) + noise
        dy/dt = -y + w_d * tanh(x / sigma_h) + noise                                    (Eq. 3, 4)

    Maps a velocity `[B,T]` to the activity `[B,T,2,L]` after each step: the edge units `x`, then
    the bump units `y`. A velocity of 1 lets time pass, 0 holds it, and `dz/dt` tracks any other
    quantity `z`. Read the activity with `transform`, `bump`, `edge` and `time`. Times are in
    units of the neurons' time constant, and the defaults are the paper's Table 1.

    The kernel's `offset` is solved for. It holds the edge still for a `ratio` from 1.2 to 1.5 and
    an `amplitude` 4 to 8 times `edge_softness`; settings that drift warn. The edge keeps time only
    well above `|t| = 4`, where it reaches `max_speed`. `F` means nothing at the clamped ends, nor,
    for a future event, at the fastest units. Noise moves the edge and nothing moves it back, so a
    few runs reach a future event early.

    We depart from the paper twice. `rates` is Eq. 14 times `ln 2`, so that `F` is `exp(-s |t|)`
    with no further constant. And Eq. A1 needs its distance squared; even then its `J = 22` and
    `sigma_k = 1` pin the edge to one unit, so our Gaussian is as wide as the Laplace kernel.

    Args:
        start: the time since the event, `t_0`. It is negative for an event still to come.
        dt: the Euler step.
        stateful: continue from one call to the next.
        noise: the variance that each unit gains per unit of time, `sigma_xi^2`.
        seed: fixes the noise. Every batch row gets its own.
        kernel: "laplace" (Eq. 23) makes each unit an exponential of time; "symmetric" is a
            Gaussian (Eq. A1). Either sums to `amplitude`.
        kernel_width: `sigma_k` of the symmetric kernel, by default `1 / ln(ratio)`.
        bump_recurrence: the share, below 1, of the bump's input that comes from the bump itself.
        n_units: L, in each population. The edge starts at unit `n_units // 2`.
        ratio: between the time constants of neighbours, `a`.
        amplitude: `x_max`.
        edge_softness: `sigma_r`. If it is too small, the edge sticks to the units.
        bump_softness: `sigma_h`.
        max_speed: `v_max`, in units per unit of time.
        clamp: the current `i` that holds the two ends.
        n_clamped: the units at each end that get it, `n_i`.

    Examples:
        >>> network = EdgeBumpAttractor(start=-100, noise=0)
        >>> activity = network(torch.ones(1, 600))  # 60 time units pass
        >>> round(network.time(activity)[0, -1].item())
        -40
    """

    rates: Tensor  # s [L], such that F(s) = exp(-s |time|): Eq. 14, times A
    rest: Tensor
    current: Tensor
    speeds: Tensor
    edge_weights: Tensor
    bump_weights: Tensor | None
    activity: Tensor
    clock: Tensor
    _recorded = ("start", "ratio", "dt")

    def __init__(
        self,
        start: float = 25.0,
        dt: float = 0.1,
        stateful: bool = False,
        *,
        noise: float = 1e-3,
        seed: int = 0,
        kernel: Literal["laplace", "symmetric"] = "laplace",
        kernel_width: float | None = None,
        bump_recurrence: float = 0.0,
        n_units: int = 100,
        ratio: float = math.exp(0.25),
        amplitude: float = 2.0,
        edge_softness: float = 0.5,
        bump_softness: float = 20.0,
        max_speed: float = 1.0,
        clamp: float = 100.0,
        n_clamped: int = 5,
    ) -> None:
        super().__init__()
        self.start, self.dt = checks.finite("start", start), checks.positive("dt", dt)
        self.stateful, self.kernel = stateful, kernel
        self.noise, self.seed = seeding.checked_noise(noise), seeding.checked_seed(seed)
        self.bump_recurrence = checks.finite("bump_recurrence", bump_recurrence)
        self.n_units, self.ratio = checks.count("n_units", n_units), checks.finite("ratio", ratio)
        self.amplitude = checks.positive("amplitude", amplitude)
        self.edge_softness = checks.positive("edge_softness", edge_softness)
        self.bump_softness = checks.positive("bump_softness", bump_softness)
        self.max_speed = checks.positive("max_speed", max_speed)
        self.clamp = checks.positive("clamp", clamp)
        self.n_clamped = checks.count("n_clamped", n_clamped)
        self._check_settings(kernel_width)
        self.kernel_width = checks.positive(
            "kernel_width", 1 / math.log(ratio) if kernel_width is None else kernel_width
        )
        with torch.device("cpu"):
            self.offset = self._solve_offset()  # delta n
            constants = self._wire()
            self._warn_if_drifting(constants)
        for name, value in constants.items():
            self._register_constant(name, value, exact=name == "rates")
        if not bump_recurrence:
            self.bump_weights = None
        self._register_state(activity=(2, n_units), clock=(1,))

    def _check_settings(self, kernel_width: float | None) -> None:
        if self.kernel not in ("laplace", "symmetric"):
            raise ValueError(f"kernel must be 'laplace' or 'symmetric', not {self.kernel!r}")
        if kernel_width is not None and self.kernel != "symmetric":
            raise ValueError("kernel_width needs kernel='symmetric'; ratio sets the other's width")
        if self.ratio <= 1:
            raise ValueError(f"ratio must be above 1, not {self.ratio:g}")
        if self.dt > 1:
            raise ValueError(f"dt must be at most 1, the neurons' time constant, not {self.dt:g}")
        if not 0 <= self.bump_recurrence < 1:
            raise ValueError(f"bump_recurrence must be from 0 to below 1: {self.bump_recurrence}")
        if self.amplitude <= self.edge_softness:
            raise ValueError("amplitude must be above edge_softness, or no edge forms")
        if self.n_units < (least := 2 * self.n_clamped + math.ceil(8 / math.log(self.ratio))):
            raise ValueError(f"n_units must be at least {least} to hold an edge at this ratio")
        if abs(self.start) < (nearest := 1 / (self.max_speed * math.log(self.ratio))):
            raise ValueError(
                f"start must be at least {nearest:.3g} from 0, not {self.start:g}: "
                "nearer to the event the edge would have to move faster than max_speed"
            )
        checks.fits("the weights", 64 * self.n_units**2, torch.device("cpu"), "lower n_units")

    def _cells(self) -> Tensor:
        """Each unit's distance from where the edge starts."""
        return torch.arange(self.n_units, dtype=torch.float64) - self.n_units // 2

    def _recurrent(self, offset: float) -> Tensor:
        """`w_r` as a matrix `[to,from]` (Eq. 22)."""
        apart = self._cells()[:, None] - self._cells() + offset
        if self.kernel == "symmetric":
            weights = (-((apart / self.kernel_width) ** 2)).exp()
        else:
            exponent = -apart * math.log(self.ratio)
            weights = (exponent - _HALF * exponent.exp()).exp()
        return self.amplitude * weights / weights[:, self.n_units // 2].sum()

    def _settled(self, offset: float) -> Tensor:
        """One application of the kernel (Eq. 19) to the wanted edge (Eq. 17, 18)."""
        if self.kernel == "symmetric":
            wanted = torch.erf(self._cells() / self.kernel_width)
        else:
            wanted = 2 * (-_HALF * self.ratio ** -self._cells()).exp() - 1
        return self._recurrent(offset) @ (wanted * self.amplitude / self.edge_softness).tanh()

    def _solve_offset(self) -> float:
        """The shift of the kernel that leaves the edge where it is (section 1.5.1)."""
        if self.kernel == "symmetric":
            return 0.0
        from scipy.optimize import brentq

        reach = 1 + 1 / math.log(self.ratio)
        return brentq(lambda shift: float(self._settled(shift)[self.n_units // 2]), -reach, reach)

    def _warn_if_drifting(self, constants: dict[str, Tensor]) -> None:
        """The offset is solved for the paper's ideal edge, which other settings may not form."""
        x, recurrent = constants["rest"][0], constants["edge_weights"][0]
        for _ in range(200):  # 100 time constants without velocity or noise
            x = x.lerp(constants["current"] + recurrent @ (x / self.edge_softness).tanh(), 0.5)
        below = int((x < 0).sum()) - 1
        drift = below + float(x[below] / (x[below] - x[below + 1])) - self.n_units // 2
        if self.ratio ** abs(drift) > 1.1:
            warnings.warn(
                f"at these settings a resting edge drifts by {drift:.1f} units in 100 time "
                "constants, so it will not keep time; try a ratio from 1.2 to 1.5, and an "
                "amplitude 4 to 8 times edge_softness",
                stacklevel=4,
            )

    def _wire(self) -> dict[str, Tensor]:
        cells, share = self._cells(), self.bump_recurrence
        current = torch.zeros_like(cells)
        current[: self.n_clamped], current[-self.n_clamped :] = -self.clamp, self.clamp
        apart = cells[:, None] - cells
        derivative = self.bump_softness / 2 * ((apart == -1).double() - (apart == 1).double())
        derivative[[0, -1]] = 0
        nearby = (-(apart**2)).exp()
        nearby /= nearby[self.n_units // 2].sum()

        x = self._settled(self.offset) + current
        drive = (1 - share) * derivative @ (x / self.bump_softness).tanh()
        y = torch.linalg.solve(torch.eye(self.n_units) - share * nearby, drive)
        # Eq. 13. The bound only keeps far units finite: each step applies max_speed.
        speeds = (self.ratio**-cells / (self.start * math.log(self.ratio))).clamp(-1e12, 1e12)
        constants = {
            "rates": _HALF * self.ratio**-cells / abs(self.start),
            "rest": torch.stack([x, y]),
            "current": current,
            "speeds": speeds,
            "edge_weights": torch.stack([self._recurrent(self.offset), (1 - share) * derivative]),
        }
        if share:
            constants["bump_weights"] = share * self.bump_softness * nearby
        return constants

    def forward(self, velocity: Tensor) -> Tensor:
        """Take one Euler step for each `velocity` `[B,T]`: the activity `[B,T,2,L]`."""
        checks.tensor("velocity", velocity, "B,T")
        return self._forward(velocity)

    def scan(self, velocity: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """`forward` with explicit state, through which gradients flow. It stores nothing."""
        now, clock = self._begin(velocity, state)
        first = int(clock[0]) if self.noise and len(clock) and not clock.is_meta else 0
        steps = []
        with full_precision(velocity):
            for step, pace in enumerate(velocity.to(now.dtype).unbind(1), first):
                now = now.lerp(self._input(now, pace[:, None]), self.dt)
                if self.noise:  # seeded by the step, so that any split gives the same run
                    source = seeding.generator(self.seed, step, now.device)
                    kick = torch.randn(now.shape, generator=source, device=now.device)
                    now = now.add(kick, alpha=math.sqrt(self.noise * self.dt))
                steps.append(now)
        output = torch.stack(steps, 1) if steps else now[:, None][:, :0]
        return output.to(velocity.dtype), (now, clock + len(steps))

    def _input(self, activity: Tensor, pace: Tensor) -> Tensor:
        """All of Eq. 3 and 4 but the leak and the noise."""
        recurrent, derivative = self.edge_weights.to(activity.dtype)
        edge = (activity[:, 0] / self.edge_softness).tanh()
        slope, bump = (activity / self.bump_softness).tanh().unbind(1)
        speed = (pace * self.speeds).clamp(-self.max_speed, self.max_speed)
        x = functional.linear(edge, recurrent) + self.current
        y = functional.linear(slope, derivative)
        if self.bump_weights is not None:
            y = y + functional.linear(bump, self.bump_weights.to(y.dtype))
        return torch.stack([x.addcmul(speed, bump, value=-self.bump_softness), y], 1)

    def _begin(self, velocity: Tensor, state: State | None) -> State:
        checks.tensor("velocity", velocity, "B,T")
        self.check_device(velocity, "velocity")
        dtype = torch.promote_types(velocity.dtype, self._precision)
        size = 2 * velocity.numel() * self.rest.numel() * dtype.itemsize
        checks.fits("the activity", size, velocity.device, "run it in pieces, with stateful=True")
        checks.require(velocity.isfinite(), "velocity holds NaN or infinite values")
        if state is None:
            clock = velocity.new_zeros(len(velocity), 1, dtype=torch.int64)
            return self.rest.to(dtype).repeat(len(velocity), 1, 1), clock
        self._check_state(dict(zip(self._shapes, state, strict=True)))
        if len(state[0]) != len(velocity):
            raise ValueError(
                f"the state has batch size {len(state[0])}, but velocity has shape "
                f"{list(velocity.shape)}; reset() starts a new run"
            )
        return state[0].to(torch.promote_types(dtype, state[0].dtype)), state[1]

    def _initial(self, name: str, like: Tensor) -> Tensor:
        """Rows that a mask resets go on to new noise; a full reset repeats the noise too."""
        return self.rest if name == "activity" else like

    def transform(self, activity: Tensor) -> Tensor:
        """`F(s)` at `rates` (Eq. 5), from activity `[...,2,L]`: `[...,L]`, cut to 0 to 1."""
        return ((self._population(activity, 0) / self.amplitude + 1) / 2).clamp(0, 1)

    def bump(self, activity: Tensor) -> Tensor:
        """The inverse transform over log time: `[...,L]`, with 0 at the clamped ends."""
        margin = self.n_clamped + 1  # the step to the clamped units would dwarf the bump
        return functional.pad(self._population(activity, 1)[..., margin:-margin], (margin, margin))

    def edge(self, activity: Tensor) -> Tensor:
        """Where `x` rises through 0, in units: `[...]`.

        That is the last crossing: on the way to an event, fast units can make others below it.
        """
        x = self._population(activity, 0)
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        units = torch.arange(self.n_units - 1, device=x.device, dtype=torch.int32)
        last = (units * (x[..., :-1] < 0)).amax(-1, keepdim=True).long()
        below, above = x.gather(-1, last), x.gather(-1, last + 1)
        return (last + below / (below - above)).squeeze(-1)

    def time(self, activity: Tensor) -> Tensor:
        """The time since the event that the edge stands for (Eq. 10): `[...]`."""
        return self.start * self.ratio ** (self.edge(activity) - self.n_units // 2)

    def _population(self, activity: Tensor, index: int) -> Tensor:
        if not isinstance(activity, Tensor) or activity.shape[-2:] != (2, self.n_units):
            got = list(activity.shape) if isinstance(activity, Tensor) else type(activity).__name__
            raise ValueError(f"activity must have shape [...,2,{self.n_units}]; got {got}")
        return activity[..., index, :]

    def _state_dtype(self, name: str) -> torch.dtype:
        return torch.int64 if name == "clock" else self._precision

    def extra_repr(self) -> str:
        recurrence = f", bump_recurrence={self.bump_recurrence:g}" if self.bump_recurrence else ""
        return (
            f"start={self.start:g}, dt={self.dt:g}, stateful={self.stateful}, "
            f"noise={self.noise:g}, seed={self.seed}, kernel={self.kernel!r}, "
            f"n_units={self.n_units}, ratio={self.ratio:.4g}{recurrence}"
        )
