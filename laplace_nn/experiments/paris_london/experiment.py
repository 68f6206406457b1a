"""`experiment=paris_london`: Fig. 8 and A3 of the episodic timeline paper."""

import math
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.experiments.paris_london.figure import draw
from laplace_nn.experiments.paris_london.model import METHODS, Reading, Traveller, TripData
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
    if answer not in METHODS:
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
    traveller = Traveller(memory, data, pointers, cfg.labels.scale)
    traveller.record(run, data)

    answers = {method: _results(traveller, method) for method in METHODS}
    setting = f"data: {source.name}, encoder: {encoder.name}, labels: {kind}"
    run.say(f"Remembered {frames} frames ({setting}).")
    _print_answers(run, traveller)
    run.figure("paris_london", draw(trip.film, data, traveller, setting))
    return {
        "data": source.name,
        "encoder": encoder.name,
        "labels": kind,
        "answer": answer,
        "frames": frames,
        "features": features,
        **answers[answer],
        "answers": answers,
    }


def _results(traveller: Traveller, method: str) -> dict[str, Any]:
    probes, timeline, strength = traveller.answers[method]
    readings = {**probes, "associative": traveller.associative}
    return {
        "probabilities": {probe: _by_city(reading) for probe, reading in readings.items()},
        "timeline": {
            "ago_seconds": traveller.memory.episodic.taus.tolist(),
            "strength": strength.tolist(),
            **_by_city(timeline),
        },
    }


def _by_city(reading: Reading) -> dict[str, Any]:
    return dict(zip(CITIES, reading.probabilities.movedim(-1, 0).tolist(), strict=True))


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


def _print_answers(run: Run, traveller: Traveller) -> None:
    def row(method: str, pointer: str, reading: Reading) -> list[str]:
        cities = _by_city(reading)
        best = max(cities, key=cities.__getitem__)
        answer = best.title() if cities[best] >= 0.9 else "unsure"
        return [method, pointer, *(f"{share:.3f}" for share in cities.values()), answer]

    def pointed(method: str, name: str) -> list[list[str]]:
        probes = traveller.answers[method].probes
        return [row(name, f"{ago:.0f} s ago", probes[p]) for p, ago in traveller.pointers.items()]

    run.say("Back in the hotel room: which city is behind the curtain?")
    run.table(
        ["Read from", "Pointer", *(city.title() for city in CITIES), "Answer"],
        [
            *pointed("recall", "synapses (Eq. 13, recall)"),
            row("synapses (Eq. 9, plain M)", "none", traveller.associative),
            *pointed("replay", "stored frames (replay)"),
        ],
    )
