"""`TimelineHead` against quadrature, against its own samples, and on processes that are known."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from laplace_nn import TimelineHead
from tests.layers.cases import Operations

EVENTS = torch.arange(3)[:, None]


@pytest.fixture(params=[0.0, 7.0], ids=["fresh", "running"])
def known(request):
    """A future for two rows, and its density on a fine grid of waits."""
    head = TimelineHead(8, 3, 0.5, 50).double().requires_grad_(False)
    for weight in head.parameters():
        weight.add_(0.5 * torch.randn_like(weight))
    future = head(torch.randn(2, 8).double())
    future = future.given_none_by(request.param) if request.param else future
    edges = request.param + torch.logspace(-9, 4.5, 20_001, dtype=torch.float64)
    waits = ((edges[1:] + edges[:-1]) / 2)[:, None, None]
    return future, waits, future.log_prob(EVENTS, waits).exp() * edges.diff()[:, None, None]


def test_it_integrates_to_one_and_to_its_closed_forms(known):
    future, waits, mass = known
    near = {"atol": 1e-5, "rtol": 1e-4}
    assert_close(mass.sum((0, 1)), torch.ones(2).double(), **near)
    assert_close(mass.sum(0).T, future.probs, **near)
    assert_close((mass * waits).sum((0, 1)), future.mean, **near)
    for s in (0, 0.03, 2):
        faded = mass * torch.exp(-s * waits)
        assert_close(faded.sum((0, 1)), future.laplace(s), **near)
        assert_close(faded.sum(0) / mass.sum(0), future.laplace(s, event=EVENTS), **near)
    for wait in (0.1, 9, 60):
        before = mass * (waits < wait)
        assert_close(before.sum((0, 1)), future.cdf(wait), atol=1e-3, rtol=0)
        assert_close(before.sum(0) / mass.sum(0), future.cdf(wait, event=EVENTS), atol=2e-3, rtol=0)


@pytest.mark.parametrize("event", [None, 1])
def test_quantiles_invert_the_cdf_and_samples_follow_it(known, event):
    future = known[0]
    shares = torch.tensor([0, 1e-6, 0.1, 0.5, 0.9, 1 - 1e-9, 1], dtype=torch.float64)[:, None]
    assert_close(future.cdf(future.quantile(shares, event), event), shares.expand(-1, 2))
    events, waits = future.sample([1500], event)
    assert stats.kstest(future.cdf(waits, event).flatten(), "uniform").pvalue > 0.001
    assert stats.kstest(future.cdf(waits, events).flatten(), "uniform").pvalue > 0.001
    if event is None:
        assert_close(
            (events[:, None] == EVENTS).double().mean(0).T, future.probs, atol=0.04, rtol=0
        )


def test_a_rounded_wait_has_the_mean_density_of_its_step():
    future = TimelineHead(8, 3, 0.01, 50).double()(torch.randn(8).double())
    waits = torch.arange(3000.0).double()
    widths = torch.where(waits == 0, 0.5, 1)
    mass = future.log_prob(EVENTS, waits, resolution=1).exp() * widths
    assert_close(mass.sum(0).cumsum(0), future.cdf(waits + 0.5))
    assert_close(future.log_prob(1, 3.0, resolution=1e-12), future.log_prob(1, 3.0))


def test_gradients_are_right_also_in_the_orders():
    head, h = TimelineHead(4, 2, 1, 8).double(), torch.randn(3, 4).double()
    waits = torch.tensor([0, 2, 500]).double()

    def scores(sharpness, h):
        future = torch.func.functional_call(head, {"sharpness": sharpness}, h)
        rounded = future.log_prob(1, waits, resolution=1)
        return future.log_prob(0, waits), rounded, future.log_survival(waits + 1)

    leaves = head.sharpness.detach().requires_grad_(), h.requires_grad_()
    assert torch.autograd.gradcheck(scores, leaves)


@given(st.sampled_from([0, 1e-30, 1e-3, 1e6, 1e15]), st.sampled_from([1e-9, 1, 86_400]))
def test_any_wait_gives_a_finite_loss_and_gradient(wait, unit):
    head = TimelineHead(4, 2, unit, 100 * unit)
    future, wait = head(torch.randn(3, 4)), wait * unit
    losses = future.log_prob(1, wait), future.log_prob(1, wait, resolution=unit)
    total = (sum(losses) + future.log_survival(wait)).sum()
    assert total.isfinite() and future.given_none_by(wait).probs.isfinite().all()
    assert all(each.isfinite().all() for each in torch.autograd.grad(total, [*head.parameters()]))


def trained(loss, shortest=0.05, longest=50, steps=150):
    head, h = TimelineHead(8, 2, shortest, longest), torch.randn(8)
    optimiser = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(steps):
        optimiser.zero_grad(), loss(head(h)).backward(), optimiser.step()
    return head.requires_grad_(False)(h)


def test_it_learns_a_known_process_of_which_many_waits_are_still_running():
    random, truths = np.random.default_rng(0), [stats.expon(scale=1), stats.lognorm(0.5, scale=6)]
    events = torch.from_numpy(random.random(2000) < 0.3).long()
    waits = torch.from_numpy(
        np.choose(events.numpy(), [t.rvs(2000, random_state=random) for t in truths])
    )
    until = torch.from_numpy(random.choice([0.5, 3, 100], 2000))
    came = waits < until
    cuts, counts = until[~came].unique(return_counts=True)
    future = trained(
        lambda f: (
            -f.log_prob(events[came], waits[came]).sum() - f.log_survival(cuts) @ counts.float()
        )
    )
    assert future.probs[1] == pytest.approx(0.3, abs=0.03)
    for event, truth in enumerate(truths):
        found = future.quantile(torch.tensor([0.25, 0.5, 0.9]), event)
        assert found.tolist() == pytest.approx(list(truth.ppf([0.25, 0.5, 0.9])), rel=0.15)
    assert future.laplace(0.5, 0) == pytest.approx(1 / 1.5, abs=0.03)
    assert future.given_none_by(5).probs[1] > 0.9


@pytest.mark.parametrize(("resolution", "most"), [(None, 7), (1, 1)])
def test_one_repeated_wait_cannot_drive_the_density_up(resolution, most):
    future = trained(lambda f: -f.log_prob(0, 1.0, resolution=resolution), 1 / 16, 16)
    assert most / 2 < future.log_prob(0, 1.0, resolution=resolution).exp() <= most


def test_the_loss_holds_no_mixture_for_the_other_kinds():
    head, h = TimelineHead(16, 10_000, 1, 1e6).to("meta"), torch.empty(8, 50, 16, device="meta")
    with Operations() as seen:
        head(h).log_prob(
            torch.zeros(8, 50, dtype=torch.long, device="meta"), h[..., 0]
        ).sum().backward()
    assert max(value.numel() for value in seen.results) <= 8 * 50 * 10_000


def test_half_precision_gives_float32_answers():
    head, h = TimelineHead(8, 3, 1, 1e6), torch.randn(5, 8)
    exact = head(h).log_prob(1, 3e5)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = head(h)
    assert_close(mixed.log_prob(1, 3e5), exact, atol=0.1, rtol=0)
    assert_close(head.bfloat16()(h.bfloat16()).log_prob(1, 3e5), exact, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.log_prob(3, 1), "from 0 to 2"),
        (lambda f: f.log_prob(1.0, 1), "whole numbers"),
        (lambda f: f.log_prob(1, -1), "wait must be finite and not negative"),
        (lambda f: f.log_prob(1, 1, resolution=0), "positive"),
        (lambda f: f.cdf(math.nan), "not negative"),
        (lambda f: f.cdf(torch.ones(4)), "does not broadcast"),
        (lambda f: f.quantile(90), "from 0 to 1"),
        (lambda _: TimelineHead(8, 3, 2, 1), "longest"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(TimelineHead(8, 3, 1, 10)(torch.randn(5, 8)))


def gradients(head, loss):
    return torch.autograd.grad(loss.sum(), list(head.parameters()), materialize_grads=True)


def test_a_sample_or_a_look_without_gradients_leaves_the_loss_its_own():
    head, h = TimelineHead(8, 3, 0.5, 50), torch.randn(2, 8)
    used, fresh = (head(h).given_none_by(3.0) for _ in range(2))
    event, wait = used.sample()
    with torch.no_grad():
        used.quantile(0.5)
    losses = [f.log_prob(event, wait) + f.log_survival(9.0) + f.logits[:, 0] for f in (used, fresh)]
    assert_close(*(gradients(head, loss) for loss in losses))


def test_a_functional_call_keeps_its_weights_after_it_has_returned():
    head, other, h = TimelineHead(8, 3, 0.5, 50), TimelineHead(8, 3, 0.5, 50), torch.randn(2, 8)

    def loss(weights):
        return torch.func.functional_call(head, weights, (h,)).log_prob(1, 2.0).sum()

    found = torch.func.grad(loss)(dict(other.named_parameters()))
    assert_close(tuple(found.values()), gradients(other, other(h).log_prob(1, 2.0)))


def test_kinds_that_are_ruled_out_leave_gradients_finite_in_a_large_batch(monkeypatch):
    head, h, prior = TimelineHead(8, 3, 0.5, 50), torch.randn(2, 8), torch.tensor([-math.inf, 0, 0])
    whole = gradients(head, head(h, prior).log_survival(2.0))
    monkeypatch.setattr("laplace_nn.core.next_event._ELEMENTS", 1)  # one kind at a time
    assert_close(gradients(head, head(h, prior).log_survival(2.0)), whole)


def test_a_prior_broadcasts_and_misfits_are_named():
    head, h = TimelineHead(8, 3, 0.5, 50), torch.randn(2, 8)
    assert head(h[0], torch.zeros(4, 3)).cdf(1.0, event=1).shape == (4,)
    with pytest.raises(TypeError, match="mask"):
        head(h, torch.tensor([False, True, True]))
    with pytest.raises(ValueError, match="prior has shape"):
        head(h, torch.zeros(4))
    with pytest.raises(ValueError, match="q has shape"):
        head(h).quantile([0.1, 0.5, 0.9])


def test_long_overdue_the_mean_is_that_of_the_last_exponential():
    future = TimelineHead(8, 3, 0.5, 50).double()(torch.randn(8).double())
    assert future.given_none_by(1e6).mean.item() - 1e6 == pytest.approx(8 * 50, rel=0.01)
