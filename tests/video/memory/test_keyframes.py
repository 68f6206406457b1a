import torch

from laplace_nn.video.memory import keyframes


def test_thinning_keeps_a_brief_old_scene_among_hours_of_one_view(monkeypatch):
    monkeypatch.setattr(keyframes, "MOST_KEYFRAMES", 100)
    vectors = torch.eye(2)[(torch.arange(5000) == 77).long()]
    kept, covers = keyframes._thin(vectors, torch.full([5000], 10.0))
    assert 77 in kept and len(kept) == 100 and covers.sum() == 50_000
    assert covers.max() < 2500
