"""Layers for irregular samples from other packages, behind the call of `SignalMixer`."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.experiments.signals.networks import mean_over_time


def _package(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ValueError(f"this model needs {name}: pip install 'laplace-nn[benchmark]'") from error


class GRU(nn.Module):
    """`nn.GRU`, and a projection back."""

    def __init__(self, d_model: int, hidden: int) -> None:
        super().__init__()
        self.gru = nn.GRU(d_model, hidden, batch_first=True)
        self.output = nn.Linear(hidden, d_model, bias=False)

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        return self.output(self.gru(x)[0])


class S5(nn.Module):
    """S5 (Smith et al., 2023) of s5-pytorch, discretised for each gap, with a gated output."""

    def __init__(self, d_model: int, state_size: int) -> None:
        super().__init__()
        self.s5 = _package("s5").S5(d_model, state_size)
        self.output = nn.Sequential(nn.GELU(), nn.Linear(d_model, 2 * d_model), nn.GLU())
        # Its complex weights become pairs of reals, which optimisers and checkpoints expect.
        self.complex = {name for name, w in self.s5.named_parameters() if w.is_complex()}
        for name in self.complex:
            owner, _, own = name.rpartition(".")
            pairs = torch.view_as_real(self.s5.get_parameter(name).detach()).clone()
            setattr(self.s5.get_submodule(owner), own, nn.Parameter(pairs))

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        steady = dt is None or ((dt == 1) | (dt == 0)).all()  # many times faster
        weights = {n: torch.view_as_complex(self.s5.get_parameter(n)) for n in self.complex}
        poles = weights["seq.Lambda"]  # kept stable, as by the authors' `clip_eigs`
        weights["seq.Lambda"] = torch.complex(poles.real.clamp(max=-1e-4), poles.imag)
        return self.output(torch.func.functional_call(self.s5, weights, (x, 1.0 if steady else dt)))


class CfC(nn.Module):
    """The closed-form continuous-time network (Hasani et al., 2022) of ncps."""

    def __init__(self, d_model: int, hidden: int) -> None:
        super().__init__()
        self.cfc = _package("ncps.torch").CfC(d_model, hidden, backbone_units=hidden)
        self.output = nn.Linear(hidden, d_model, bias=False)

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        spans = None if dt is None else dt[..., None].expand(-1, -1, self.output.in_features)
        return self.output(self.cfc(x, timespans=spans)[0])


class NeuralCDE(nn.Module):
    """A Neural CDE (Kidger et al., 2020) of torchcde, driven by time and the straight lines between
    the samples. It takes one step of Runge-Kutta for each."""

    _TIME = 0.02  # for a step of training, so that time moves about as far as a channel does

    def __init__(self, features: int, classes: int, hidden: int, inner: int) -> None:
        super().__init__()
        self.cde = _package("torchcde").cdeint, _package("torchcde").LinearInterpolation
        self.start, self.answer = nn.Linear(features + 1, hidden), nn.Linear(hidden, classes)
        self.field = nn.Sequential(
            *(nn.Linear(hidden, inner), nn.ReLU(), nn.Linear(inner, inner), nn.ReLU()),
            *(nn.Linear(inner, hidden * (features + 1)), nn.Tanh(), nn.Unflatten(-1, (hidden, -1))),
        )

    def states(self, x: Tensor, dt: Tensor) -> Tensor:
        """`[B,T,hidden]`. Padding comes last, and so changes none before it."""
        solve, interpolate = self.cde
        knots = torch.cat([self._TIME * (dt.cumsum(1) - dt[:, :1])[..., None], x], 2)
        if x.shape[1] == 1:
            return self.start(knots)
        path = interpolate(knots)
        return solve(
            path,
            lambda _, state: self.field(state),
            self.start(knots[:, 0]),
            path.grid_points,
            adjoint=False,
            method="rk4",
            options={"perturb": True},  # so that each step reads its own line, and not the last
        )

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        return self.answer(mean_over_time(self.states(x, dt), dt))
