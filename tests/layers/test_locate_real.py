"""`locate` on the real trip: hotel, Paris, photographs, hotel, London, photographs, hotel."""

import math
from functools import partial
from itertools import pairwise, product

import pytest

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.experiments.paris_london.footage import Footage
from laplace_nn.experiments.paris_london.trip import FPS, FRAMES, SHOTS, Clip
from laplace_nn.video import ThumbnailEncoder

EPISODIC = Timescales(5, 80, 20, g=1)
UNIT = math.log(80 / 5) / 19


STORAGES = {
    "thumbnail": ["history", "auto", "compact", "dense"],
    "resnet": ["history", "auto", "compact"],
}


@pytest.fixture(scope="module", params=STORAGES)
def trip(request, real_data):
    """A memory of each storage, the centred film, and each city's frames that were held back."""
    encoder = request.getfixturevalue("resnet") if request.param == "resnet" else ThumbnailEncoder()
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "resnet":  # four frames of each second, held for the others
            patch.setattr(Clip, "read", partial(Clip.read, fps=4))
            patch.setattr("laplace_nn.experiments.paris_london.footage._PAN_FRAMES", 25)
        film, examples = Footage(real_data / "trip").load(encoder, True, 0, real_data)
    centre, memories = film.vectors.mean(0), []
    for storage in STORAGES[request.param]:
        # `locate` does not read the synapses, so one working unit keeps them small.
        memory = EpisodicTimeline(len(centre), Timescales(2, 2, 1), EPISODIC, 1 / FPS, storage)
        if storage in ("compact", "dense"):  # or so short a film would not be folded yet
            memory.store.most_waiting = lambda _: 500
        memory.write(film.vectors[None] - centre)
        assert (memory.synapses.ndim > 1) == (storage in ("compact", "dense"))
        memories.append(memory)
    return memories, film.vectors - centre, {city: v - centre for city, v in examples.items()}


def units_from(unit, shot):
    """How far a unit is from the nearest moment of a shot."""
    tau = float(EPISODIC.taus[unit])
    newest, oldest = (FRAMES - shot.start - shot.length) / FPS, (FRAMES - 1 - shot.start) / FPS
    return abs(math.log(min(max(tau, newest), oldest) / tau)) / UNIT


def test_the_cities_are_found_within_one_unit(trip):
    memories, _, examples = trip
    for memory, shot in product(memories, (SHOTS[1], SHOTS[4])):
        views = examples[shot.scene]
        for cue in (views[None], views[len(views) // 2][None]):
            assert units_from(memory.locate(cue).argmax(), shot) <= 1


def test_each_visit_to_the_hotel_is_a_peak(trip):
    memories, film, _ = trip
    visits = [shot for shot in reversed(SHOTS) if shot.scene == "hotel"]
    near = [[unit for unit in range(20) if units_from(unit, shot) <= 1] for shot in visits]
    for memory in memories:
        scores = memory.locate(film[None, 100])[0]
        peaks = [max(units, key=scores.__getitem__) for units in near]
        assert scores[peaks].min() > 0.95
        for younger, older in pairwise(peaks):
            assert scores[younger:older].min() < 0.85


def test_rome_is_no_match(trip):
    memories, _, examples = trip
    # To thumbnails any sky above any building is somewhat alike: Rome's cosine reaches 0.57.
    for memory in memories:
        assert not memory.locate(examples["rome"][None]).any()
        assert memory.locate(examples["paris"][None]).max() > 0.9
