import copy
import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from laplace_nn.layers.edge_bump_attractor import EdgeBumpAttractor

RATIO = math.exp(0.25)


def test_the_offset_is_the_papers():
    assert EdgeBumpAttractor().offset == pytest.approx(0.1256, abs=1e-4)


@pytest.mark.parametrize("start", [25, -175])
def test_a_step_is_the_papers_equations(start):
    network = EdgeBumpAttractor(start, noise=0).double()
    x, y = np.random.default_rng(0).normal(size=(2, 100))

    def kernel(apart):  # Eq. 23
        power = RATIO ** -(apart + network.offset)
        return power * np.exp(-math.log(2) * power)

    n, expected = np.arange(100), np.empty((2, 98))
    for i in range(1, 99):
        current = -100 * (i < 5) + 100 * (i >= 95)
        recurrent = 2 * kernel(i - n) / kernel(n - 50).sum() @ np.tanh(x / 0.5)
        speed = np.clip(RATIO ** -(i - 50) / (start * 0.25), -1, 1)
        dx = -x[i] + current + recurrent - 20 * speed * np.tanh(y[i] / 20)
        dy = -y[i] + 10 * (np.tanh(x[i + 1] / 20) - np.tanh(x[i - 1] / 20))
        expected[:, i - 1] = x[i] + 0.1 * dx, y[i] + 0.1 * dy
    state = torch.tensor(np.stack([x, y]))[None], torch.zeros(1, 1, dtype=torch.int64)
    after, _ = network.scan(torch.ones(1, 1, dtype=torch.float64), state)
    np.testing.assert_allclose(after[0, 0, :, 1:-1], expected, atol=1e-12)


@pytest.mark.parametrize("start", [25, -175])
def test_the_readouts_follow_the_closed_forms(start):
    network = EdgeBumpAttractor(start, noise=0)
    activity = network(torch.ones(1, 1500))[0]
    time = start + 0.1 * torch.arange(1, 1501)
    edge = 50 + 4 * (time / start).log()
    assert (network.edge(activity) - edge).abs().max() < 0.07
    assert (network.bump(activity)[:, 35:].argmax(1) + 35 - edge).abs().max() < 2.1
    torch.testing.assert_close(network.time(activity), time, rtol=0.02, atol=0)
    rates = math.log(2) / abs(start) / RATIO ** (torch.arange(35, 90) - 50)
    torch.testing.assert_close(network.rates[35:90].float(), rates)
    exponentials = (-rates * time.abs()[:, None]).exp()
    torch.testing.assert_close(
        network.transform(activity)[:, 35:90], exponentials, atol=0.05, rtol=0
    )


def test_a_crossing_on_the_low_side_is_not_the_edge():
    network = EdgeBumpAttractor()
    activity = torch.zeros(2, 100)
    activity[0] = torch.arange(100) - 42.25
    activity[0, 7] = 3
    assert network.edge(activity) == 42.25


def test_each_row_follows_its_own_velocity():
    network = EdgeBumpAttractor(50, noise=0)
    velocity = torch.tensor([[0.0], [2.0], [-1.0]]).expand(3, 200)
    decoded = network.time(network(velocity))[:, -1]
    torch.testing.assert_close(decoded, torch.tensor([50.0, 90.0, 30.0]), rtol=0.02, atol=0)


def test_the_printed_symmetric_kernel_sticks_to_the_units():
    total = 22 * sum(math.exp(-(apart**2)) for apart in range(-9, 10))
    network = EdgeBumpAttractor(noise=0, kernel="symmetric", kernel_width=1, amplitude=total)
    assert network.edge(network(torch.ones(1, 750)))[0, -1] < 51  # Eq. 10 gives 55.5


def test_noise_has_its_variance_and_spares_the_global_generator():
    before, velocity = torch.get_rng_state(), torch.ones(200, 1)
    outputs = [EdgeBumpAttractor(seed=seed)(velocity) for seed in (1, 1, 2)]
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(outputs[0], outputs[1])
    assert not torch.equal(outputs[0], outputs[2])
    assert outputs[0].var(0).mean() == pytest.approx(1e-3 * 0.1, rel=0.03)
    # A bump unit far from the edge is leaky: if each step's noise is new, its variance settles.
    late = EdgeBumpAttractor()(torch.ones(200, 50))[:, -1, 1, 75:90]
    assert 1e-3 / 2 < late.var(0).mean() < 1e-3


@settings(max_examples=5)
@given(cuts=st.lists(st.integers(0, 20), max_size=3))
def test_any_split_gives_the_same_noisy_run(cuts):
    plain, stateful = EdgeBumpAttractor(), EdgeBumpAttractor(stateful=True)
    velocity, state, explicit = torch.rand(2, 20), None, []
    parts = velocity.tensor_split(sorted(cuts), 1)
    for part in parts:
        output, state = plain.scan(part, state)
        explicit.append(output)
    assert torch.equal(torch.cat(explicit, 1), plain(velocity))
    assert torch.equal(torch.cat([stateful(part) for part in parts], 1), plain(velocity))
    assert plain.activity.numel() == plain.clock.numel() == 0


def test_state_dict_and_copies_go_on_alike():
    network, other = EdgeBumpAttractor(stateful=True), EdgeBumpAttractor(stateful=True)
    network(torch.rand(2, 5, requires_grad=True))
    assert not network.activity.requires_grad
    other(torch.ones(7, 1))
    file = io.BytesIO()
    torch.save(network.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twin, velocity = copy.deepcopy(network), torch.ones(2, 3)
    expected = network(velocity)
    assert torch.equal(other(velocity), expected)
    assert torch.equal(twin(velocity), expected)
    with pytest.raises(RuntimeError, match="does not fit this layer"):
        EdgeBumpAttractor(n_units=80).load_state_dict(network.state_dict())


def test_reset_all_or_some_rows():
    network, velocity = EdgeBumpAttractor(stateful=True, noise=0), torch.ones(2, 10)
    whole = EdgeBumpAttractor(noise=0)(torch.ones(2, 20))
    network(velocity)
    network.reset(torch.tensor([True, False]))
    assert torch.equal(network(velocity), torch.stack([whole[0, :10], whole[1, 10:]]))
    network.reset()
    torch.testing.assert_close(network(velocity[:1]), whole[:1, :10])


def test_casts_spare_constants_and_state():
    plain, cast = (EdgeBumpAttractor(stateful=True, bump_recurrence=0.2) for _ in range(2))
    velocity = torch.ones(2, 5)
    plain(velocity)
    cast(velocity)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(cast.half()(velocity.half()), plain(velocity).half())
    assert torch.equal(cast.double().edge_weights, plain.double().edge_weights)
    assert (cast.activity.dtype, cast.clock.dtype) == (torch.float64, torch.int64)


def test_meta_device_and_compiling():
    with torch.device("meta"):
        network = EdgeBumpAttractor(stateful=True)
        assert network.time(network(torch.ones(2, 3))).is_meta
    network.reset()
    velocity = torch.ones(2, 2)
    assert torch.equal(network.to_empty(device="cpu")(velocity), EdgeBumpAttractor()(velocity))
    quiet = EdgeBumpAttractor(noise=0)
    compiled = torch.compile(quiet, fullgraph=True, backend="eager")
    assert torch.equal(compiled(velocity), quiet(velocity))


def test_the_decoded_time_is_differentiable_through_the_state():
    network = EdgeBumpAttractor().double()

    def decoded(velocity):
        _, state = network.scan(velocity[:, :3])
        return network.time(network.scan(velocity[:, 3:], state)[0])

    assert torch.autograd.gradcheck(decoded, torch.rand(1, 6).double().requires_grad_())


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"start": 0}, "start must be at least 4 from 0"),
        ({"dt": 2}, "dt must be at most 1"),
        ({"noise": -1}, "noise must not be negative"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"kernel": "box"}, "'laplace' or 'symmetric'"),
        ({"kernel_width": 2}, "needs kernel='symmetric'"),
        ({"ratio": 0.8}, "ratio must be above 1"),
        ({"n_units": 20}, "n_units must be at least"),
        ({"bump_recurrence": 1}, "below 1"),
        ({"amplitude": 0.4}, "no edge forms"),
    ],
)
def test_bad_settings_are_named(setting, message):
    with pytest.raises(ValueError, match=message):
        EdgeBumpAttractor(**setting)


def test_bad_input_is_named_and_nothing_is_lost():
    network = EdgeBumpAttractor(stateful=True)
    last = network(torch.ones(2, 3))[:, -1]
    for velocity, message in [
        (torch.ones(2, 3, 1), r"shape \[B,T\]"),
        (torch.ones(3, 3), "batch size 2"),
        (torch.full((2, 3), torch.nan), "NaN"),
        (torch.ones(2, 3, device="meta"), "is on meta"),
    ]:
        with pytest.raises(ValueError, match=message):
            network(velocity)
    with pytest.raises(MemoryError, match="in pieces"):
        EdgeBumpAttractor()(torch.ones(1, 1).expand(10**5, 10**6))
    assert torch.equal(network.activity, last)
    assert "start=25, dt=0.1, stateful=True" in repr(network)


@pytest.mark.parametrize("settings", [{"edge_softness": 1}, {"ratio": 1.1}, {"ratio": 2}])
def test_settings_that_drift_warn(settings):
    with pytest.warns(UserWarning, match="will not keep time"):
        network = EdgeBumpAttractor(noise=0, **settings)
    assert abs(network.time(network(torch.zeros(1, 1000)))[0, -1] / 25 - 1) > 0.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "settings", [{}, {"kernel": "symmetric"}, {"ratio": 1.2}, {"ratio": 1.5}, {"amplitude": 4}]
)
def test_the_advised_settings_hold_still(settings):
    network = EdgeBumpAttractor(noise=0, **settings)
    assert network.time(network(torch.zeros(1, 1000)))[0, -1] == pytest.approx(25, rel=0.1)
