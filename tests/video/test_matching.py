import numpy as np
import pytest
import torch
from PIL import Image, ImageEnhance
from torch.nn.functional import normalize
from torch.testing import assert_close

from laplace_nn.experiments.paris_london.scenes import crop
from laplace_nn.video import ThumbnailEncoder
from laplace_nn.video.matching import find_matches, label_probabilities, uncentred

PARIS, LONDON, ROME, OTHER = ITEMS = torch.eye(4)
NOTHING = torch.zeros(4)


def read(*recalled):
    return label_probabilities(torch.stack(recalled), ITEMS[:3]).tolist()


def test_one_look_ahead_is_a_plain_softmax():
    frame, labels = normalize(torch.randn(1, 9)), normalize(torch.randn(3, 9))
    truth = (2 * frame @ labels.T).softmax(1)[0].double()
    assert_close(label_probabilities(frame, labels, 2), truth, atol=1e-6, rtol=0)


def test_the_soonest_label_wins_and_other_things_have_no_say():
    assert read(OTHER, NOTHING, PARIS, LONDON, LONDON) == pytest.approx([1, 0, 0], abs=0.01)
    assert read(NOTHING, NOTHING) == pytest.approx([1 / 3] * 3)


def test_uncentred_gives_the_embedding_back():
    frames = normalize(torch.randn(20, 9) + 2)
    centre = frames.mean(0)
    assert_close(uncentred(1e-6 * (frames - centre), centre), frames)
    assert not uncentred(torch.zeros(1, 9), centre).any()


def test_a_given_threshold_alone_decides_and_gaps_never_match():
    frames = torch.stack([PARIS, NOTHING, normalize(PARIS + ROME, dim=0), ROME]).half()
    assert find_matches(frames, PARIS[None], False).found.tolist() == [True, False, False, False]
    assert find_matches(frames, PARIS[None], False, -1).found.tolist() == [True, False, True, True]


def test_a_memory_of_one_flat_scene_matches_it():
    black = ThumbnailEncoder().encode_images([Image.new("RGB", (9, 9))])
    assert find_matches(black.expand(5, -1), black, False).found.all()


def rates(frames, queries, text):
    """The shares of true and of unrelated pairs that match."""
    found = torch.stack([find_matches(frames, query[None], text).found for query in queries])
    true = torch.eye(len(found), dtype=torch.bool)
    return float(found[true].double().mean()), float(found[~true].double().mean())


def test_real_captions_find_their_pictures(real_data):
    pictures, captions = normalize(
        torch.from_numpy(np.load(real_data / "clip/coco-pairs.npy")[:, 250:]), dim=-1
    )
    true, unrelated = rates(pictures, captions, True)
    assert true >= 0.9 and unrelated <= 0.035


@pytest.mark.parametrize("dark", [0, 10, 20])
def test_dark_scenes_do_not_match_each_other(real_data, dark):
    photos = []
    for index, path in enumerate(sorted((real_data / "trip/filler").iterdir())):
        with Image.open(path) as photo:
            photo.thumbnail((128, 128))
            brightness = 0.2 if index < dark else 1
            photos.append(ImageEnhance.Brightness(photo.convert("RGB")).enhance(brightness))
    frames, queries = (
        ThumbnailEncoder().encode_images([crop(photo, 0.9, across, 0.1) for photo in photos])
        for across in (0.2, 0.6)
    )
    true, unrelated = rates(frames, queries, False)
    assert true >= 0.95 and unrelated <= 0.02
