"""What the op offers beyond the layer: whole scenes as moments, holes, and windows of time."""

import torch

from laplace_nn.ops.moments import Moments, of_steps
from laplace_nn.ops.replay import replay

YEAR, DAY = 3e7, 86_400.0


def times(*values):
    return torch.tensor(values, dtype=torch.float64)


def album():
    """Pairs of photos of 4 s each, a day apart and a year ago. The first of each is the same."""
    photos = torch.randn(1, 8, 64).half()
    photos[0, ::2] = photos[0, 0].clone()
    newest = YEAR + times(*(day * DAY + later for day in (3, 2, 1, 0) for later in (4, 0)))[None]
    cue = of_steps(photos[:, :1], times(1)[None])
    moments = Moments(photos, newest, newest + 4, torch.full_like(newest, 4))
    return lambda ago, **settings: replay(moments, ago, times(2, 6), cue, dt=1, span=8, **settings)


def test_a_window_picks_the_day_and_a_hole_holds_nothing():
    ask, ago = album(), YEAR + DAY * times(3.2, 0.9, 5)
    assert ask(ago, within=DAY).sources[0].tolist() == [[1, -1], [5, -1], [-1, -1]]
    assert ask(ago, within=DAY, slack=1.5 * DAY).sight[0, 2] == 0


def test_only_allowed_moments_are_sights():
    allowed = (torch.arange(8) == 4)[None]
    assert album()(times(YEAR), allowed=allowed).sight == 4
    assert not album()(times(YEAR), allowed=allowed & False).found


def test_a_sight_knows_the_extent_of_its_scene():
    x = torch.randn(1, 30, 64)
    x[0, 10:20] = x[0, 10] + 0.2 * x[0, 10:20]
    history, cue = (of_steps(part, torch.ones(part.shape[:2])) for part in (x, x[:, 12:13]))
    answer = replay(history, times(15), times(1), cue, dt=1, span=8)
    assert (answer.sources, answer.first, answer.last) == (13, 10, 19)
