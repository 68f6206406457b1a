"""Episodes stored as paths through a random recurrent network, which steers itself along them."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.core import checks, reruns, seeding
from laplace_nn.core.errors import named_errors
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.ops import least_squares
from laplace_nn.ops.inspection import on_host

_SOLVERS = {"block": least_squares.blockwise, "force": least_squares.force}


@named_errors
class ReservoirMemory(LaplaceModule):
    """Replays an episode of frames from a cue pulse alone.

        dx/dt = -x + W r + W_in S,    r = tanh(x),    z = W_out r

    The input `S` is first the cue, and then the rounded features of the frame before. `write`
    trains `W_out` to give each frame and its features. `recall`, which is also `forward`, feeds
    its own features back. Learning is in float64, and the dynamics in the layer's precision.
    It holds at most about `n_neurons` frames, in one readout that all episodes share.

    The default ridge is far below the paper's 1, at which one pass leaves errors that the feedback
    amplifies. Recall is then exact because the neurons interpolate the frames: it is no
    compression. The paper's uniform weights are not chaotic, and with them two episodes that share
    a few frames cannot part again; for that, take normal weights and weak feedback. The readout
    starts at zero, and the Euler step is ours.

    Args:
        n_outputs: N, the size of a frame.
        n_features: F, the size of the feedback.
        n_cues: C, the size of a cue.
        n_neurons: H.
        connectivity: the probability of each recurrent connection.
        gain: `g`. The weights are scaled by `gain / sqrt(connectivity * n_neurons)`.
        distribution: "uniform", from -1 to 1, gives a spectral radius of `gain / sqrt(3)`.
            "normal" gives one of `gain`, which is chaotic above 1.
        feedback_scale: multiplies the features' input weights; 0 is no feedback.
        decimals: features are rounded to so many places. Recall corrects any error below half
            the last place, so coarse features that differ from frame to frame resist noise.
        ridge: FORCE's `alpha`.
        dt: the Euler step, as a share of the neurons' time constant.
        substeps: Euler steps per frame.
        pulse_frames: the length of the cue pulse.
        seed: fixes the weights, and the noise of `recall`.

    Examples:
        >>> memory = ReservoirMemory(6, n_features=4, n_cues=2, n_neurons=100)
        >>> cues, features, frames = torch.eye(2), torch.randn(2, 10, 4), torch.rand(2, 10, 6)
        >>> memory.write(cues, features, frames)
        >>> torch.allclose(memory.recall(cues[1:], 10), frames[1:], atol=1e-4)
        True
    """

    recurrent_weights: Tensor  # W [H,H]
    cue_weights: Tensor  # [H,C]
    feedback_weights: Tensor  # [H,F]
    readout: Tensor  # W_out [H,F+N]
    root: Tensor  # of FORCE's P, [H,H]
    holds_stream = False
    _recorded = ("dt", "substeps", "pulse_frames", "decimals")

    def __init__(
        self,
        n_outputs: int,
        n_features: int = 40,
        n_cues: int = 20,
        *,
        n_neurons: int = 1600,
        connectivity: float = 0.1,
        gain: float = 1.5,
        distribution: Literal["uniform", "normal"] = "uniform",
        feedback_scale: float = 1.0,
        decimals: int = 3,
        ridge: float = 1e-10,
        dt: float = 0.1,
        substeps: int = 50,
        pulse_frames: int = 20,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.n_outputs = checks.count("n_outputs", n_outputs)
        self.n_features = checks.count("n_features", n_features)
        self.n_cues = checks.count("n_cues", n_cues)
        self.n_neurons = checks.count("n_neurons", n_neurons)
        self.connectivity = checks.positive("connectivity", connectivity)
        self.gain, self.distribution = checks.positive("gain", gain), distribution
        self.feedback_scale = checks.finite("feedback_scale", feedback_scale)
        self.decimals, self.ridge = decimals, checks.positive("ridge", ridge)
        self.dt, self.substeps = checks.positive("dt", dt), checks.count("substeps", substeps)
        self.pulse_frames = checks.count("pulse_frames", pulse_frames)
        self.seed = seeding.checked_seed(seed)
        if distribution not in ("uniform", "normal"):
            raise ValueError(f"distribution must be 'uniform' or 'normal', not {distribution!r}")
        if type(decimals) is not int or not 0 <= decimals <= 15:
            raise ValueError(f"decimals must be a whole number from 0 to 15, not {decimals!r}")
        for name, share in (("connectivity", connectivity), ("dt", dt)):
            if share > 1:
                raise ValueError(f"{name} must be at most 1, not {share}")
        checks.fits("the reservoir", 32 * n_neurons**2, torch.device("cpu"), "lower n_neurons")
        for name, weights in self._draw().items():
            self._register_constant(name, weights, exact=True, saved=True)
        self._register_state(readout=(n_features + n_outputs,), root=(n_neurons,))

    def _draw(self) -> dict[str, Tensor]:
        def draw(purpose: str, columns: int, normal: bool = False) -> Tensor:
            values = torch.empty(self.n_neurons, columns, dtype=torch.float64, device="cpu")
            source = seeding.generator(self.seed, purpose, values.device)
            if normal:
                return values.normal_(generator=source)
            return values.uniform_(-1, 1, generator=source)

        weights = draw("recurrent", self.n_neurons, normal=self.distribution == "normal")
        weights *= draw("connected", self.n_neurons).abs() < self.connectivity
        return {
            "recurrent_weights": weights * self.gain / math.sqrt(self.connectivity * len(weights)),
            "cue_weights": draw("cue", self.n_cues),
            "feedback_weights": draw("feedback", self.n_features) * self.feedback_scale,
        }

    @torch.no_grad()
    def write(
        self,
        cue: Tensor,
        features: Tensor,
        frames: Tensor,
        lengths: Sequence[int] | Tensor | None = None,
        *,
        solver: Literal["block", "force"] = "block",
    ) -> None:
        """Add B episodes to those stored: `cue` `[B,C]`, `features` `[B,T,F]`, `frames` `[B,T,N]`.

        Steps beyond an episode's entry in `lengths` are padding. The two solvers give the same
        readout, "force" frame by frame and "block" faster. It warns if the readout cannot give
        these features back, because recall would then leave the path.
        """
        if solver not in _SOLVERS:
            raise ValueError(f"solver must be 'block' or 'force', not {solver!r}")
        self._check("cue", cue, "B,C", C=self.n_cues)
        checks.tensor("features", features, "B,T,F", B=len(cue), F=self.n_features)
        checks.tensor("frames", frames, "B,T,N", B=len(cue), T=features.shape[1], N=self.n_outputs)
        reruns.refuse(self)
        real = self._real_steps(features, lengths)
        size = (self.n_neurons + 2 * len(real)) * (self.n_neurons + self.n_outputs)
        checks.fits("learning", 8 * size, cue.device, "use smaller frames or fewer at a time")
        if not len(real):
            return
        given = features.flatten(0, 1)[real], frames.flatten(0, 1)[real]
        for name, values in zip(("features", "frames"), given, strict=True):
            self._check(name, values, "T,N", wait=True)
        targets = torch.cat([self._round(given[0]), given[1]], 1)
        # Padding, whatever it holds, comes after the real steps and so cannot reach them.
        rates = self._run(cue, features.shape[1], features).flatten(0, 1)[real].double()
        checks.require(rates.isfinite(), "the cue or the features are too large", wait=True)

        if self._state("root") is None:
            root = torch.eye(self.n_neurons, dtype=torch.float64, device=cue.device)
            root, readout = root / math.sqrt(self.ridge), root.new_zeros(len(root), len(targets.T))
        else:
            root, readout = self.root.clone(), self.readout.clone()
        _SOLVERS[solver](root, readout, rates, targets)
        self._store(root=root, readout=readout)
        if self.feedback_scale and not rates.is_meta:
            self._warn_of_drift(rates, targets[:, : self.n_features])

    def _warn_of_drift(self, rates: Tensor, features: Tensor) -> None:
        wrong = (self._round(rates @ self.readout[:, : self.n_features]) != features).any(1)
        if wrong.any():
            warnings.warn(
                f"{int(wrong.sum())} of {len(wrong)} frames do not give their features back, so "
                "recall will drift. Use more neurons, a lower ridge, fewer decimals, or cues and "
                "features that tell the frames apart",
                stacklevel=5,
            )

    def recall(
        self, cue: Tensor, steps: int, *, noise: float = 0.0, seed: int | None = None
    ) -> Tensor:
        """The first `steps` frames `[B,T,N]` of the episodes that `cue` `[B,C]` names.

        `noise` disturbs every neuron at every Euler step; it is the standard deviation that
        this gives to the `x` of an unconnected neuron. `seed` replaces the layer's for it.
        """
        return self.decode(self.trajectory(cue, steps, noise=noise, seed=seed)).to(cue.dtype)

    def forward(
        self, cue: Tensor, steps: int, *, noise: float = 0.0, seed: int | None = None
    ) -> Tensor:
        """The same as `recall`."""
        return self.recall(cue, steps, noise=noise, seed=seed)

    def trajectory(
        self,
        cue: Tensor,
        steps: int,
        features: Tensor | None = None,
        *,
        noise: float = 0.0,
        seed: int | None = None,
    ) -> Tensor:
        """The rates `r` `[B,T,H]` during `recall`, or with `features` `[B,T,F]` as the feedback."""
        self._check("cue", cue, "B,C", C=self.n_cues)
        checks.count("steps", steps)
        if features is None:
            self._check_written()
        else:
            self._check("features", features, "B,T,F", B=len(cue), T=steps, F=self.n_features)
        checks.fits("the rates", 16 * len(cue) * steps * self.n_neurons, cue.device, "lower steps")
        seed = self.seed if seed is None else seeding.checked_seed(seed)
        return self._run(cue, steps, features, seeding.checked_noise(noise), seed)

    def decode(self, rates: Tensor) -> Tensor:
        """The frames `[B,T,N]` that the rates `[B,T,H]` stand for."""
        self._check_written()
        self._check("rates", rates, "B,T,H", H=self.n_neurons)
        size = 12 * rates.shape[:2].numel() * self.n_outputs
        checks.fits("the frames", size, rates.device, "recall fewer at a time")
        return (rates.double() @ self.readout[:, self.n_features :]).to(rates.dtype)

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget every episode. They share one readout, so there are no rows for a `mask`."""
        if mask is not None:
            raise ValueError("all episodes share one readout: reset() forgets them together")
        super().reset()

    def _run(
        self, cue: Tensor, steps: int, features: Tensor | None, noise: float = 0.0, seed: int = 0
    ) -> Tensor:
        """Integrate all episodes at once, with the neurons on the first axis."""
        if not len(cue):
            return cue.new_zeros(0, steps, self.n_neurons, dtype=self._precision)
        recur, source = self._recurrence(cue), seeding.generator(seed, "noise", cue.device)

        def advance(x: Tensor, drive: Tensor, frames: int) -> Tensor:
            # Rounding a float64 drive keeps a path the same to the last bit at any batch size.
            drive = drive.to(x.dtype)
            for _ in range(frames * self.substeps):
                x = x.lerp(recur(x.tanh()).add_(drive), self.dt)
                if noise:
                    kick = torch.randn(x.shape, generator=source, device=x.device)
                    x = x.add(kick, alpha=noise * math.sqrt(self.dt * (2 - self.dt)))
            return x

        with full_precision(cue):
            x = cue.new_zeros(self.n_neurons, len(cue), dtype=self._precision)
            x = advance(x, self.cue_weights @ cue.double().T, self.pulse_frames)
            rates = [x.tanh().T]
            for step in range(steps - 1):
                if features is None:
                    fed = rates[-1].double() @ self.readout[:, : self.n_features]
                else:
                    fed = features[:, step]
                x = advance(x, self.feedback_weights @ self._round(fed).T, 1)
                rates.append(x.tanh().T)
        return torch.stack(rates, 1)

    def _recurrence(self, cue: Tensor) -> Callable[[Tensor], Tensor]:
        """`r -> W r`, for `r` `[H,B]`."""
        weights = self.recurrent_weights.to(self._precision)
        if not on_host(weights, cue):
            return weights.matmul
        # On a CPU, this is several times as fast as the dense or the sparse matrix product.
        rows, columns = weights.nonzero(as_tuple=True)
        values, sources = weights[rows, columns], columns.int()
        starts = torch.searchsorted(rows.contiguous(), torch.arange(len(weights)), out_int32=True)
        return lambda rates: functional.embedding_bag(
            sources, rates.contiguous(), starts, mode="sum", per_sample_weights=values
        )

    def _round(self, features: Tensor) -> Tensor:
        return features.double().round(decimals=self.decimals)

    def _real_steps(self, features: Tensor, lengths: Sequence[int] | Tensor | None) -> Tensor:
        """The steps that are no padding, as indices into the flattened `[B,T]`, on the CPU."""
        batch, steps = features.shape[:2]
        if lengths is None:
            return torch.arange(batch * steps, device="cpu")
        ends = torch.as_tensor(lengths, device="cpu")
        if ends.shape != (batch,) or ends.is_floating_point() or any((ends < 0) | (ends > steps)):
            raise ValueError(
                f"lengths must be {batch} whole numbers from 0 to {steps}; got {ends.tolist()}"
            )
        return (torch.arange(steps, device="cpu") < ends[:, None]).flatten().nonzero()[:, 0]

    def _check(self, name: str, value: Tensor, axes: str, wait: bool = False, **sizes: int) -> None:
        checks.tensor(name, value, axes, **sizes)
        self.check_device(value, name)
        checks.require(value.isfinite(), f"{name} holds NaN or infinite values", wait=wait)

    def _check_written(self) -> None:
        if self._state("readout") is None:
            raise ValueError("this memory is empty; write() something first")

    def _check_saved(self, state: dict[str, Tensor], constants: dict[str, Tensor]) -> None:
        self._check_state(state)
        for name, value in constants.items():
            if value.shape != (wanted := getattr(self, name).shape):
                raise ValueError(f"{name} has shape {list(value.shape)}; expected {list(wanted)}")

    def _state_dtype(self, name: str) -> torch.dtype:
        return torch.float64

    def extra_repr(self) -> str:
        return (
            f"{self.n_outputs}, n_features={self.n_features}, n_cues={self.n_cues}, "
            f"n_neurons={self.n_neurons}, gain={self.gain:g}, distribution={self.distribution!r}, "
            f"feedback_scale={self.feedback_scale:g}, decimals={self.decimals}, "
            f"ridge={self.ridge:g}, seed={self.seed}"
        )
