"""A batch of runs of the attractor, beside what the theory wants of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from laplace_nn.core.seeding import generator
from laplace_nn.layers.edge_bump_attractor import EdgeBumpAttractor


@dataclass
class Journey:
    network: EdgeBumpAttractor
    velocity: Tensor  # [T]
    activity: Tensor  # [runs,T,2,L]

    @cached_property
    def times(self) -> Tensor:
        """The true time since the event, `[T]`."""
        return self.network.start + self.network.dt * self.velocity.double().cumsum(0)

    @cached_property
    def wanted_edge(self) -> Tensor:
        """Eq. 10, `[T]`."""
        network = self.network
        return network.n_units // 2 + (self.times / network.start).log() / math.log(network.ratio)

    @cached_property
    def edge(self) -> Tensor:
        return self.network.edge(self.activity)

    @cached_property
    def units(self) -> slice:
        """The units that the edge should pass, and one more at each end."""
        first, last = (round(float(end)) for end in self.wanted_edge.aminmax())
        return slice(max(first - 1, 0), last + 2)

    @cached_property
    def transform(self) -> Tensor:
        """`F(s)` of `units`, `[runs,T,U]`: Eq. 5 uncut, so that no blow-up could hide."""
        return (self.activity[..., 0, self.units] / self.network.amplitude + 1) / 2

    @cached_property
    def scaled_times(self) -> Tensor:
        """`s |t|` of `units`, `[T,U]`."""
        return self.network.rates[self.units] * self.times.abs()[:, None]

    @cached_property
    def errors(self) -> Tensor:
        """`transform` less the exponentials of Eq. 16."""
        return self.transform - (-self.scaled_times).exp()

    @cached_property
    def integrator_errors(self) -> Tensor:
        """The same for independent integrators (Eq. 1) with the same rates and the same noise."""
        network = self.network
        growth = (-math.copysign(network.dt, network.start) * network.rates[self.units]).exp()
        source = generator(network.seed, "integrators", growth.device)
        errors = torch.randn(self.transform.shape, generator=source, dtype=torch.float64)
        errors *= math.sqrt(network.noise * network.dt) / (2 * network.amplitude)
        for step in range(1, errors.shape[1]):  # they are linear, so the error evolves alone
            errors[:, step] += growth * errors[:, step - 1]
        return errors

    def edge_error(self) -> float:
        return float((self.edge - self.wanted_edge).abs().max())

    def exponential_error(self) -> float:
        return float(self.errors.abs().max())

    def rescaling_error(self) -> float:
        """How far the units lie from one curve of `s |t|` (Eq. 15): the widest step between
        points that are next to each other on that axis, whichever units they come from."""
        order = self.scaled_times.flatten().argsort()
        return float(self.transform[0].flatten()[order].diff().abs().max())

    def spread(self) -> dict[str, float]:
        """Over the runs, at the last step. Errors of `F` are those of the worst unit."""
        decoded = self.network.time(self.activity[:, -1]).double()
        miss = (self.edge[:, -1] - self.wanted_edge[-1]).abs()
        return {
            "true_time": float(self.times[-1]),
            "decoded_time_mean": float(decoded.mean()),
            "decoded_time_sd": float(decoded.std()),
            "edge_error_median": float(miss.median()),
            "edge_error_largest": float(miss.max()),
            "transform_rms_error": float(rms(self.errors)[-1]),
            "integrators_rms_error": float(rms(self.integrator_errors)[-1]),
        }


def rms(errors: Tensor) -> Tensor:
    """The root mean square over the runs, of the worst unit at each step: `[T]`."""
    return errors.square().mean(0).sqrt().amax(-1)
