"""What the committed files of this folder hold. `python -m tests.layers.stored.make` writes those
that are absent. A file that a release has written is never replaced: add another beside it."""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from PIL import Image
from safetensors.torch import save_file

from laplace_nn import (
    AssociativeMemory,
    EdgeBumpAttractor,
    EpisodicBlock,
    EpisodicTimeline,
    InverseLaplace,
    LaplaceEncoder,
    LaplaceFuture,
    ReservoirMemory,
    ScaleInvariantBlock,
    TimelineBlock,
    Timescales,
    WorkingMemory,
)
from laplace_nn.video import ThumbnailEncoder, embed
from laplace_nn.video.memory.video_memory import VideoMemory, new_timeline

FOLDER = Path(__file__).parent
ORDERS = {"post": 3, "cme": 5, "stehfest": 4, "finite_difference": 2}
STEPS = 90  # of `signal`, in each file
COLOURS = {"red": (220, 30, 30), "green": (30, 200, 30), "blue": (30, 30, 220), "white": (250,) * 3}
# Stills and their seconds: red leads to green, and later to blue.
FILM = [("white", 200), ("red", 10), ("green", 10), ("white", 150), ("red", 10), ("blue", 10)]
FILM += [("white", 60), ("red", 10)]


def signal(steps):
    """`[2,T,2]`, from a formula, since random numbers may change with torch."""
    rates = torch.tensor([[[0.11, 0.47]], [[0.29, 0.05]]], dtype=torch.float64)
    return (torch.arange(steps)[:, None] * rates + 1).sin().float()


def layers():
    """Every core layer with every method, by name."""
    made = {}
    for method, order in ORDERS.items():
        working = Timescales(4, 16, 3, order, method)
        episodic = Timescales(10, 60, 4, order, method, g=1)
        common = {"stateful": True, "learnable": method == "post"}
        made |= {
            f"encoder-{method}": LaplaceEncoder(working, **common),
            f"inverse-{method}": InverseLaplace(working),
            f"working-{method}": WorkingMemory(working, **common),
            f"associative-{method}": AssociativeMemory(2, working, **common),
        }
        for storage in ("history", "dense", "compact"):
            made[f"{storage}-{method}"] = EpisodicTimeline(
                2, working, episodic, storage=storage, **common
            )
    return torch.nn.ModuleDict(made)


def timeline(storage):
    working, episodic = Timescales(4, 16, 3, 3), Timescales(10, 60, 4, 3, "cme", g=1)
    mask = torch.tensor([[True, False], [True, True]])
    return EpisodicTimeline(2, working, episodic, 0.5, storage, mask=mask, learnable=True)


@torch.no_grad()
def trained_and_fed(module):
    """As it was when it was saved."""
    for parameter in module.parameters():
        parameter.copy_(torch.tensor([0.1, -0.2, 0.3]))
    if isinstance(module, EpisodicTimeline) and not module.stateful:
        module.write(signal(STEPS)[:, :-2])
        module.write(signal(STEPS)[:, -2:])
    elif not isinstance(module, InverseLaplace):
        module(signal(STEPS))
    return module


def state_dicts(path):
    made = layers()
    for layer in made.values():
        trained_and_fed(layer)
    save_file({name: value.contiguous() for name, value in made.state_dict().items()}, path)


def models():
    """The other layers. Some have random weights, so their file holds their next answers too."""
    working, episodic = Timescales(4, 16, 3, 3), Timescales(10, 60, 4, 3, g=1)
    return torch.nn.ModuleDict(
        {
            "future": LaplaceFuture(2, working, rho=[0.5, 0.9], stateful=True),
            "timeline": TimelineBlock(2, 3, working, stateful=True),
            "invariant": ScaleInvariantBlock(2, 3, working, stateful=True, kernel_size=2),
            "episodic": EpisodicBlock(2, 3, working, episodic, stateful=True, heads=1, head_size=2),
            "attractor": EdgeBumpAttractor(stateful=True, noise=0),
            "reservoir": ReservoirMemory(2, n_features=2, n_cues=2, n_neurons=30, substeps=5),
        }
    )


@torch.no_grad()
def answers(made):
    """Continue each of `models()` with the same input."""
    x = signal(20)
    inputs = {
        "future": ((x > 0.9).float(),),
        "attractor": (x[..., 0],),
        "reservoir": (torch.eye(2), 4),
    }
    return {name: model(*inputs.get(name, (x,))).contiguous() for name, model in made.items()}


def model_state_dicts(path):
    made = models()
    made["reservoir"].write(torch.eye(2), signal(4), signal(4))
    answers(made)
    state = {name: value.clone() for name, value in made.state_dict().items()}
    save_file(state | {f"answers/{name}": y for name, y in answers(made).items()}, path)


def videos(path):
    """As `remember` makes it, but with so few features and units that it folds at once."""
    encoder, fps = ThumbnailEncoder(1), 2.0
    small = EpisodicTimeline(3, Timescales(2, 8, 3), Timescales(10, 500, 12, g=1), 1 / fps)
    small.extras = new_timeline(encoder, fps, 500).extras
    memory = VideoMemory(small, path)
    with tempfile.TemporaryDirectory() as folder:
        for index, (colour, seconds) in enumerate(FILM):
            still = Path(folder, f"{colour}.png")
            Image.new("RGB", (16, 9), COLOURS[colour]).save(still)
            vectors = embed(still, encoder, cache=False).vectors
            memory.append([(still, vectors)], gap=30 if index == 4 else 0, hold=seconds)
            listed = memory.catalogue.recordings
            listed[-1] = replace(listed[-1], path=f"/videos/{still.name}")
    small.extras["video"]["recordings"][-1]["path"] = listed[-1].path
    small.save(path)


if __name__ == "__main__":
    makers = {
        "state-dicts-0.1": state_dicts,
        "models-0.1": model_state_dicts,
        "timeline-v1": lambda path: trained_and_fed(timeline("compact")).save(path),
        "videos-v1": videos,
    }
    for name, make in makers.items():
        if not (path := FOLDER / f"{name}.safetensors").exists():
            make(path)
