"""`EpisodicTimeline.replay`. The truth is always the stream that was written."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from laplace_nn import EpisodicTimeline, Timescales

N = 48
WORKING, EPISODIC = Timescales(2, 8, 3, order=4), Timescales(10, 1000, 6, order=4, g=1)
DAY = 86_400.0


def written(x, dt=None, storage="history", **settings):
    memory = EpisodicTimeline(x.shape[-1], WORKING, EPISODIC, storage=storage, **settings)
    memory.to(x.dtype).write(x if x.ndim == 3 else x[None], dt)
    return memory


def same(replayed, truth):
    assert_close(replayed, truth.expand_as(replayed), atol=0.02, rtol=0.01)


def scenes(*lengths, pictures, noise=0.0):
    x = pictures.repeat_interleave(torch.tensor(lengths), 0)
    return x + noise * torch.randn_like(x)


@given(st.integers(3, 180), st.integers(1, 4), st.sampled_from([0, 5, 50]), st.floats(-4, 4))
def test_it_returns_the_inputs_whatever_their_offset_and_scale(end, length, offset, exponent):
    torch.manual_seed(end)
    scale = 10.0**exponent
    x = scale * (torch.randn(2, 200, N) + offset * torch.randn(N))
    cue = x[:, end + 1 - length : end + 1] + 0.3 * scale * torch.randn(2, length, N)
    answer = written(x).replay_details(1.1 * (199 - end), [0, 1, 2.4, 17], cue)
    truth = [end, end + 1, end + 2, end + 17]
    assert answer.sources[:, 0].tolist() == [truth, truth]
    assert answer.age.flatten().tolist() == [199 - end] * 2
    same(answer.inputs[:, 0] / scale, x[:, truth] / scale)


def test_the_defaults_are_those_of_recall():
    memory = written(torch.randn(2, 50, N))
    assert memory.replay().shape == memory.recall().shape


@pytest.mark.parametrize("present", [True, False])
def test_the_pointer_tells_neighbouring_days_apart(present):
    cue, days = torch.randn(4, N), torch.randn(10, 30, N)
    days[:, 10:14] = cue + 0.3 * torch.randn(10, 4, N)
    memory = written(days[0])
    for day in [*days[1:], cue]:
        memory.wait(DAY - 30)
        memory.write(day[None])
    answer = memory.replay(DAY * torch.arange(10, 0, -1), 1, None if present else cue[None])
    same(answer[0, :, 0], days[:, 14])


def test_the_sequence_decides_where_the_last_item_is_ambiguous():
    x = torch.randn(300, N)
    x[120:124] = x[[102, 101, 100, 103]]
    memory = written(x)
    same(memory.replay(186, 1, x[None, 100:104]), x[104])
    same(memory.replay(186, 1, x[None, 120:124]), x[124])


def test_what_was_not_seen_then_is_no_match():
    x = torch.randn(300, N)
    memory = written(x)
    for ago, cue in (
        (100, torch.randn(1, 4, N)),
        (30, x[None, 50:54]),
        (100, torch.zeros(1, 2, N)),
    ):
        answer = memory.replay_details(ago, cue=cue)
        assert not answer.found.any() and not answer.inputs.any()
        assert (answer.sources == -1).all() and answer.score < answer.threshold
    assert not memory.replay().any()  # the present has matched only itself


def test_a_threshold_can_be_given():
    x = torch.randn(300, N)
    memory, cue = written(x), x[None, 50:54] + 0.5 * torch.randn(1, 4, N)
    assert memory.replay(250, 1, cue, threshold=0.7).any()
    assert not memory.replay(250, 1, cue, threshold=0.99).any()


def test_a_pause_and_the_future_are_zeros():
    x = torch.randn(40, N)
    memory = written(x[:20])
    memory.wait(100)
    memory.write(x[None, 20:])
    answer = memory.replay_details(121, [1, 2, 60, 102, 121, 122], x[None, 16:19])
    assert answer.sources.flatten().tolist() == [19, -1, -1, 21, 40, -1]
    assert answer.inputs[0, 0].any(1).tolist() == [True, False, False, True, True, False]


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("cue_steps", [None, 1, 6])
def test_a_steady_scene_is_followed_by_what_ends_it(noise, cue_steps):
    hotel, paris, london, other = torch.randn(4, N) + 3 * torch.randn(N)
    order = torch.stack([hotel, paris, other, hotel, london, other, hotel])
    memory = written(scenes(900, 20, 9, 900, 20, 9, 200, pictures=order, noise=noise))
    cue = cue_steps and scenes(cue_steps, pictures=hotel[None], noise=noise)[None]
    answer = memory.replay([1600, 600, 230, 20], 12, cue)[0, :, 0]
    assert torch.cdist(answer[:3], order[[1, 4, 4]]).diag().max() < 0.5
    assert not answer[3].any()


def test_a_noisy_cue_finds_its_very_frame_in_a_slow_pan():
    pan = torch.randn(400, 256).unfold(0, 100, 1).sum(-1) / 10
    cue = pan[None, 100:104] + 0.3 * torch.randn(1, 4, 256)
    assert written(pan).replay_details(200, 1, cue).sources == 104


def test_the_fringe_of_a_drifting_present_is_no_sight():
    drift = torch.randn(600, N).unfold(0, 100, 1).mean(-1)
    assert not written(drift + 0.01 * torch.randn_like(drift)).replay([3, 10, 30, 60]).any()


def test_the_present_counts_though_something_new_led_up_to_it():
    x = torch.randn(300, N)
    x[-3:] = x[100:103]
    memory = written(x)
    same(memory.replay(200, 1), x[103])
    memory.wait(2)
    same(memory.replay(200, 1), x[105])
    memory.wait(50)
    assert not memory.replay(250, 1).any()  # it has faded


def test_irregular_steps_and_a_cue_at_another_pace():
    x, dt = torch.randn(300, N), 0.3 + 2 * torch.rand(300, dtype=torch.float64)
    dt[200] = 1e7
    memory, deltas = written(x, dt), dt[104:107].cumsum(0)
    for cue_dt in (dt[100:104], 1.3 * dt[100:104], None):
        same(memory.replay(1e7, deltas, x[None, 100:104], cue_dt=cue_dt)[0, 0], x[104:107])


def test_dark_scenes_are_told_apart():
    x = torch.randn(60, 507)
    x[::2] = 0.1 * x[::2] - 1
    memory = written(x)
    same(memory.replay(39, 1, x[None, 10:11]), x[11])
    assert not memory.replay(39, 1, 0.1 * torch.randn(1, 1, 507) - 1).any()


def test_padding_and_other_rows_change_nothing():
    x = torch.randn(2, 120, N)
    dt = (torch.rand(2, 120) < 0.7).double()
    dt[:, 50:55] = 1
    together = written(x, dt).replay([45, 20], [1, 5], x[:, 50:54])
    for row in range(2):
        alone = written(x[row, dt[row] > 0]).replay([45, 20], [1, 5], x[row, None, 50:54])
        assert alone.any()
        assert_close(together[row], alone[0])


def test_a_row_that_was_reset_has_no_match():
    x = torch.randn(2, 60, N)
    memory = written(x)
    memory.reset(torch.tensor([True, False]))
    cue = x[:, 10:14].clone().requires_grad_()
    answer = memory.replay_details(46, 1, cue)
    assert answer.found.flatten().tolist() == [False, True]
    assert torch.autograd.grad(answer.inputs.sum(), cue)[0].isfinite().all()


@pytest.mark.parametrize("storage", ["auto", "compact", "dense"])
def test_it_works_after_a_fold_that_merged_the_scenes(storage, tmp_path):
    pictures = torch.randn(150, 16)
    x = scenes(*[24] * 150, pictures=pictures, noise=0.01)
    memory = written(x[:3000], storage=storage)
    memory.write(x[None, 3000:3010])
    assert memory.synapses.ndim > 1 and memory.moments().vectors.shape[1] < 1000
    memory.save(tmp_path / "memory")
    for each in (memory, EpisodicTimeline.load(tmp_path / "memory")):
        for scene in (5, 60, 120):
            cut = 24 * scene
            for end, delta in ((cut, 6), (cut + 3, 26)):  # the cue ends with a scene, or within one
                answer = each.replay(3010 - cut, delta, x[None, end - 6 : end]).flatten()
                assert_close(answer, x[end - 1 + delta], atol=0.1, rtol=0)


def test_the_gradient_is_right_and_alive():
    x = torch.randn(1, 60, 8, dtype=torch.float64)
    memory, cue = written(x), (x[:, 20:24] + 0.2 * torch.randn(1, 4, 8)).requires_grad_()
    assert torch.autograd.gradcheck(lambda cue: memory.replay(36, 1, cue, sharpness=5), cue)
    cue = cue.detach().float().requires_grad_()
    assert torch.autograd.grad(memory.float().replay(36, 1, cue).sum(), cue)[0].norm() > 0


def test_a_cue_can_be_trained():
    x = torch.randn(80, N)
    memory, cue = written(x), (x[20] + 0.6 * x[26])[None, None].requires_grad_()
    same(memory.replay(56, 1, cue).detach(), x[21])
    optimiser = torch.optim.Adam([cue], 0.1)
    for _ in range(12):
        optimiser.zero_grad()
        (memory.replay(56, 1, cue, sharpness=10) - x[27]).square().sum().backward()
        optimiser.step()
    same(memory.replay(56, 1, cue).detach(), x[27])


@pytest.mark.parametrize("storage", ["history", "compact"])
@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_it_reads_no_value_on_another_device(device, storage, request):
    memory = written(torch.randn(2, 300, 4), storage=storage)
    with request.getfixturevalue("fake_cuda") if device == "cuda" else torch.no_grad():
        memory.to(device)
        for cue in (None, torch.empty(2, 3, 4, device=device)):
            answer = memory.replay([20, 50], cue=cue)
            assert (answer.shape, answer.device.type) == ((2, 2, 3, 4), device)


def test_the_path_of_a_gpu_gives_the_same(monkeypatch):
    x = torch.randn(2, 600, N)
    memory = written(x)
    on_host = memory.replay_details([500, 30], cue=x[:, 90:99])
    monkeypatch.setattr("laplace_nn.ops.inspection.on_host", lambda _: False)
    assert_close(memory.replay_details([500, 30], cue=x[:, 90:99]), on_host)


def test_a_target_that_the_mask_shuts_is_not_replayed():
    x, mask = torch.randn(60, N), torch.ones(N, N, dtype=torch.bool)
    mask[0] = False
    same(written(x, mask=mask).replay(46, 1, x[None, 10:14]), x[14] * mask[:, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ago": -1}, "ago must be finite"),
        ({"deltas": []}, "deltas must be a number"),
        ({"cue": torch.ones(1, 2, 3)}, "cue must have shape"),
        ({"cue": torch.full((1, 2, N), torch.nan)}, "cue holds NaN"),
        ({"cue_dt": 2.0}, "there is no cue"),
        ({"threshold": 2}, "threshold must be between"),
        ({"sharpness": 0}, "sharpness must be positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        written(torch.randn(9, N)).replay(**arguments)


def test_the_shortest_memories():
    with pytest.raises(ValueError, match="empty"):
        EpisodicTimeline(N, WORKING, EPISODIC).replay()
    for steps in (0, 1):
        assert not written(torch.randn(steps, N)).replay().any()
