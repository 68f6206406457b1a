"""`experiment=paris_london`: Fig. 8 and A3 of the episodic timeline paper."""

import math

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.experiments.paris_london.figure import draw
from laplace_nn.experiments.paris_london.model import Traveller, TripData
from laplace_nn.experiments.paris_london.scenes import CITIES
from laplace_nn.experiments.paris_london.trip import FPS, Source
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.stream import timescales
from laplace_nn.video import FrameEncoder


def paris_london(run: Run) -> Results:
    cfg = run.cfg
    working, episodic = timescales(cfg, "working"), timescales(cfg, "episodic")
    _check_settings(cfg, working, episodic)
    answer = cfg.get("answer", "replay")  # a config that was saved by 0.1 has none
    if answer not in ("replay", "recall"):
        raise ValueError(f"answer must be replay or recall, got {answer!r}")
    source: Source = instantiate(cfg.data)
    encoder: FrameEncoder = instantiate(cfg.encoder)
    kind = cfg.labels.kind
    if kind == "auto":
        kind = "images" if type(encoder).encode_text is FrameEncoder.encode_text else "text"
    names = [str(cfg.labels.text[city]) for city in CITIES]
    texts = encoder.encode_text(names) if kind == "text" else None

    trip = source.load(encoder, kind == "images", cfg.seed, run.folder)
    data = TripData(trip, texts, cfg.centre)
    frames, features = data.inputs.shape
    memory = EpisodicTimeline(features, working, episodic, dt=1 / FPS, storage=cfg.storage)
    pointers = {city: float(cfg.pointers[city]) for city in ("paris", "london")}
    traveller = Traveller(memory, data, pointers, cfg.labels.scale, answer)
    traveller.record(run, data)

    timeline = traveller.timeline.probabilities
    probabilities = {
        probe: dict(zip(CITIES, reading.probabilities.tolist(), strict=True))
        for probe, reading in traveller.probes.items()
    }
    setting = f"data: {source.name}, encoder: {encoder.name}, labels: {kind}, answer: {answer}"
    run.say(f"Remembered {frames} frames ({setting}).")
    _print_answer(run, probabilities, pointers)
    run.figure("paris_london", draw(trip.film, data, traveller, setting))
    return {
        "data": source.name,
        "encoder": encoder.name,
        "labels": kind,
        "answer": answer,
        "frames": frames,
        "features": features,
        "probabilities": probabilities,
        "timeline": {
            "ago_seconds": episodic.taus.tolist(),
            "strength": traveller.strength.tolist(),
            **dict(zip(CITIES, timeline.T.tolist(), strict=True)),
        },
    }


def _check_settings(cfg: DictConfig, working: Timescales, episodic: Timescales) -> None:
    """Fail before the footage is encoded, which can take minutes."""
    if cfg.labels.kind not in ("auto", "images", "text"):
        raise ValueError(f"labels.kind must be auto, images or text, got {cfg.labels.kind!r}")
    if not isinstance(cfg.centre, bool):
        raise ValueError(f"centre must be true or false, got {cfg.centre!r}")
    numbers = {f"pointers.{city}": ago for city, ago in cfg.pointers.items()}
    for key, value in {**numbers, "labels.scale": cfg.labels.scale}.items():
        if type(value) not in (int, float) or not 0 < value < math.inf:
            raise ValueError(f"{key} must be a positive number, got {value!r}")
    trial = EpisodicTimeline(1, working, episodic, dt=1 / FPS, storage=cfg.storage)
    trial.write(torch.zeros(1, 1, 1))
    for key, ago in numbers.items():
        try:
            trial.recall(ago)
        except ValueError as error:
            raise ValueError(f"{key}={ago:g}: {error}") from error


def _print_answer(
    run: Run, probabilities: dict[str, dict[str, float]], pointers: dict[str, float]
) -> None:
    run.say("Back in the hotel room: which city is behind the curtain?")
    rows = []
    for probe, cities in probabilities.items():
        label = f"{pointers[probe]:.0f} s ago" if probe in pointers else "none (plain M)"
        best = max(cities, key=cities.__getitem__)
        answer = best.title() if cities[best] >= 0.9 else "unsure"
        rows.append([label, *(f"{share:.3f}" for share in cities.values()), answer])
    run.table(["Pointer", *(city.title() for city in CITIES), "Answer"], rows)
