"""What `TimelineHead` returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import wraps

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.ops.future.waits import Kernels
from laplace_nn.ops.inspection import on_host

Value = Tensor | float
Event = Tensor | int

_ELEMENTS = 2**22  # of every kind's mixture, at once
_NEVER = -1e30  # a logit; the sum over kinds that are all at minus infinity has no gradient


def _kept(method: Callable[["NextEvent"], Tensor]) -> Callable[["NextEvent"], Tensor]:
    """Work it out once. What was found without gradients, as by `sample`, serves no loss."""
    name = method.__name__

    @wraps(method)
    def kept(self: "NextEvent") -> Tensor:
        if (key := (name, torch.is_grad_enabled())) not in self._found:
            self._found[key] = method(self)
        return self._found[key]

    return kept


class NextEvent:
    """A distribution over the next event and its wait, in the manner of `torch.distributions`.

    `p(event, wait) = p(event) * sum_j w_j(event) * K_j(wait)`

    Waits count from the last event. Arguments broadcast against `batch_shape`, and a method that
    takes `event=` is about that kind alone if it is given, and else about whichever comes.

    Attributes:
        batch_shape: the leading axes of the features.
    """

    def __init__(
        self,
        logits: Tensor,
        mixture: Callable[[Tensor], Tensor],
        kernels: Kernels,
        unit: float,
        elapsed: Tensor | None = None,
    ) -> None:
        """`mixture` gives the kernels' log weights for events; `kernels` count time in `unit`."""
        self._logits, self._mixture, self._kernels, self._unit = logits, mixture, kernels, unit
        self._elapsed, self.batch_shape = elapsed, logits.shape[:-1]
        self._found: dict[tuple[str, bool], Tensor] = {}
        if elapsed is not None:
            self.batch_shape = torch.broadcast_shapes(self.batch_shape, elapsed.shape)

    @property
    @_kept
    def logits(self) -> Tensor:
        """The log probability of each kind of event, `[...,n_events]`."""
        if self._elapsed is None:
            return self._logits
        left = [(weights + self._left).logsumexp(-1) for _, weights in self._every_kind()]
        return (self._logits + torch.cat(left).movedim(0, -1)).log_softmax(-1).to(self._logits)

    @property
    def probs(self) -> Tensor:
        """The probability of each kind of event, `[...,n_events]`."""
        return self.logits.exp()

    def given_none_by(self, elapsed: Value) -> "NextEvent":
        """The same once `elapsed` has passed without an event. Waits still count from the last."""
        time = self._time("elapsed", elapsed)
        time = time if self._elapsed is None else torch.maximum(time, self._elapsed)
        return NextEvent(self._logits, self._mixture, self._kernels, self._unit, time)

    def log_prob(self, event: Event, wait: Value, *, resolution: Value | None = None) -> Tensor:
        """The logarithm of the density, in the unit of the waits.

        Args:
            event, wait: what came, and when.
            resolution: the step to which the waits were rounded. The density is then the mean over
                all waits that round alike, and so is never more than `2 / resolution`.
        """
        event, time = self._event(event), self._time("wait", wait)
        if resolution is None:
            kernels = self._kernels.log_density(time)
        else:
            half = self._time("resolution", resolution).double() / 2
            checks.require(half > 0, "resolution must be positive")
            kernels = self._mean_density(time.double(), half).to(time)
        result = self._of(self._logits, event) + (self._mixture(event) + kernels).logsumexp(-1)
        if self._elapsed is not None:
            result = result - (self._any_kind + self._left).logsumexp(-1).to(result)
            result = result.masked_fill(time < self._elapsed, -math.inf)
        return result - math.log(self._unit)

    def log_survival(self, wait: Value, event: Event | None = None) -> Tensor:
        """The log probability of a longer wait: the likelihood of one that is still running."""
        time, weights = self._time("wait", wait, finite=False), self._weights(event)
        if self._elapsed is not None:
            time = torch.maximum(time, self._elapsed)
            weights = weights - (weights + self._left).logsumexp(-1, keepdim=True)
        beyond = (weights + self._kernels.log_tails(time)[1]).logsumexp(-1)
        return beyond.clamp(max=0).to(self._logits.dtype)

    def cdf(self, wait: Value, event: Event | None = None) -> Tensor:
        """The probability that the wait is at most `wait`."""
        return 0 - torch.expm1(self.log_survival(wait, event))

    def quantile(self, q: Value, event: Event | None = None) -> Tensor:
        """The wait at which `cdf` is `q`. It has no gradient."""
        share = torch.as_tensor(q, dtype=torch.float64, device=self._logits.device)
        checks.require((share >= 0) & (share <= 1), "q must be from 0 to 1")
        since = share.new_zeros(()) if self._elapsed is None else self._elapsed
        time = self._kernels.quantile(self._weights(event), self._fitting("q", share), since)
        return (time * self._unit).to(self._logits.dtype)

    def laplace(self, s: Value, event: Event | None = None) -> Tensor:
        """`E[exp(-s * wait)]`: the Laplace transform of the future, at rates `s` from 0 up."""
        rate = self._fitting("s", checks.times("s", s, self._logits.device)) * self._unit
        weights, terms = self._weights(event), self._kernels.log_transform(rate)
        if self._elapsed is not None:  # a gamma times an exponential is a gamma of a higher rate
            shapes, rates = self._kernels
            terms = terms + Kernels(shapes, rates + rate[..., None]).log_tails(self._elapsed)[1]
            weights = weights - (weights + self._left).logsumexp(-1, keepdim=True)
        return (weights + terms).logsumexp(-1).exp().to(self._logits.dtype)

    @property
    def mean(self) -> Tensor:
        """The expected wait."""
        (shapes, rates), weights = self._kernels, self._any_kind
        if self._elapsed is not None:
            later = Kernels(shapes + 1, rates).log_tails(self._elapsed)[1]
            weights = weights + later - (weights + self._left).logsumexp(-1, keepdim=True)
        return self._unit * (weights.exp() * shapes / rates).sum(-1).to(self._logits.dtype)

    @torch.no_grad()
    def sample(
        self, sample_shape: Sequence[int] = (), event: Event | None = None
    ) -> tuple[Tensor, Tensor]:
        """Events and their waits, each of shape `sample_shape + batch_shape`."""
        shape = (*sample_shape, *self.batch_shape)
        if event is None:
            event = torch.distributions.Categorical(logits=self.logits).sample(
                torch.Size(sample_shape)
            )
        event = self._event(event)
        event = event.expand(torch.broadcast_shapes(event.shape, shape))
        if self._elapsed is not None:
            shares = torch.rand(event.shape, dtype=torch.float64, device=event.device)
            return event, self.quantile(shares, event)
        unit = torch.distributions.Categorical(logits=self._mixture(event)).sample()
        gamma = torch.distributions.Gamma(self._kernels.shapes[unit], self._kernels.rates[unit])
        return event, gamma.sample() * self._unit

    def _mean_density(self, time: Tensor, half: Tensor) -> Tensor:
        def of(time: Tensor) -> Tensor:
            start, end = (time - half).clamp(min=0), time + half
            exact = self._kernels.log_share(start, end) - (end - start).log()[..., None]
            # So narrow a step is a point, and its share would cancel.
            return torch.where(
                (half < 1e-7 * time)[..., None], self._kernels.log_density(time), exact
            )

        if half.ndim or time.requires_grad or not on_host(time):
            return of(time)
        distinct, places = time.unique(return_inverse=True)  # rounded waits repeat
        return of(distinct)[places]

    def _weights(self, event: Event | None) -> Tensor:
        return self._any_kind if event is None else self._mixture(self._event(event))

    @property
    @_kept
    def _any_kind(self) -> Tensor:
        """The kernels' log weights, whichever event comes."""
        parts = [
            (own.clamp(min=_NEVER)[..., None] + weights).logsumexp(0)
            for own, weights in self._every_kind()
        ]
        return torch.stack(parts).logsumexp(0)

    def _every_kind(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Some kinds at a time, along a new first axis: their logits, and their log weights."""
        count, axes = self._logits.shape[-1], [1] * len(self.batch_shape)
        size = max(1, _ELEMENTS // max(1, self.batch_shape.numel() * len(self._kernels.rates)))
        for kinds in torch.arange(count, device=self._logits.device).split(size):
            yield (
                self._of(self._logits, kinds.view(-1, *axes)),
                self._mixture(kinds.view(-1, *axes)),
            )

    @property
    @_kept
    def _left(self) -> Tensor:
        """The logarithm of each kernel's share that is still to come."""
        assert self._elapsed is not None
        return self._kernels.log_tails(self._elapsed)[1]

    @staticmethod
    def _of(logits: Tensor, event: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(logits.shape[:-1], event.shape)
        if shape == logits.shape[:-1]:
            return logits.gather(-1, event.expand(shape)[..., None])[..., 0]
        rows = torch.arange(logits.shape[:-1].numel(), device=logits.device)
        return logits.reshape(-1, logits.shape[-1])[rows.view(logits.shape[:-1]), event]

    def _event(self, event: Event) -> Tensor:
        kinds, count = torch.as_tensor(event, device=self._logits.device), self._logits.shape[-1]
        if kinds.is_floating_point() or kinds.dtype == torch.bool:
            raise TypeError(f"event must hold whole numbers, not {kinds.dtype}")
        checks.require((kinds >= 0) & (kinds < count), f"event must be from 0 to {count - 1}")
        return self._fitting("event", kinds.long())

    def _time(self, name: str, value: Value, finite: bool = True) -> Tensor:
        """In the kernels' unit."""
        like = self._logits
        time = torch.as_tensor(value, dtype=None if isinstance(value, Tensor) else like.dtype)
        time = time.to(like.device, torch.promote_types(time.dtype, like.dtype))
        valid = (time >= 0) & (time < math.inf) if finite else time >= 0
        if not checks.require(valid, f"{name} must be {'finite and ' * finite}not negative"):
            time = torch.where(valid, time, math.nan)
        return self._fitting(name, (time / self._unit).clamp(max=1e30))

    def _fitting(self, name: str, value: Tensor) -> Tensor:
        return checks.broadcasts(name, value, self.batch_shape)

    def __repr__(self) -> str:
        return f"NextEvent(batch_shape={list(self.batch_shape)}, n_events={self._logits.shape[-1]})"
