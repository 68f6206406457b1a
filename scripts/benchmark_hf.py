"""Mixers in distilgpt2: what they learn in some minutes, and what a generated token costs.

    python scripts/benchmark_hf.py [--text FILE] [--steps 200]

With a text, half of the attention layers are replaced, and only the mixers train, on its first nine
tenths. The loss is that of 8,192 tokens from the rest. Without one, tokens are timed.
"""

import argparse
import copy
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from measure import best_times, print_table
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, Cache

from laplace_nn import hf
from laplace_nn.experiments.benchmarks.recipe import pace

NAME, LAYERS = "distilbert/distilgpt2", [1, 3, 5]
CONTEXT, BATCH, RATE = 128, 2, 1e-3
LENGTHS = (128, 1024, 8192)


@torch.no_grad()
def held_out(model: Any, rows: Tensor) -> float:
    return float(torch.stack([model.eval()(x, labels=x).loss for x in rows.split(4)]).mean())


def tune(model: Any, tokens: Tensor, steps: int) -> str:
    """Train what stands in the place of attention in `LAYERS`."""
    model.requires_grad_(False).eval()
    weights = [w for n in LAYERS for w in model.transformer.h[n].attn.requires_grad_().parameters()]
    optimiser, start = (
        torch.optim.AdamW(weights, RATE, (0.9, 0.99), fused=True),
        time.process_time(),
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, partial(pace, total=steps, final=0))
    windows, random = tokens.unfold(0, CONTEXT, 1), torch.Generator().manual_seed(0)
    for _ in range(steps):
        x = windows[torch.randint(len(windows), (BATCH,), generator=random)]
        optimiser.zero_grad()
        model(x, labels=x, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0)
        optimiser.step()
        schedule.step()
    return f"{time.process_time() - start:.0f}"


def quality(text: str, steps: int) -> None:
    tokens = AutoTokenizer.from_pretrained(NAME)(
        text, return_tensors="pt", verbose=False
    ).input_ids[0]
    taught, rest = tokens.tensor_split([len(tokens) * 9 // 10])
    test, original = (
        rest.unfold(0, CONTEXT, CONTEXT)[:64],
        AutoModelForCausalLM.from_pretrained(NAME),
    )
    removed: Any
    removed, mixed = copy.deepcopy(original), hf.replace_attention(copy.deepcopy(original), LAYERS)
    for layer in LAYERS:
        removed.transformer.h[layer].attn.c_proj.requires_grad_(False).weight.zero_()
        removed.transformer.h[layer].attn.c_proj.bias.zero_()
    rows: list[Any] = [["The original", "", original], ["Those layers removed", "", removed]]
    scores = [[name, spent, f"{held_out(model, test):.3f}"] for name, spent, model in rows]
    for name, model in (("Mixers, trained", mixed), ("The original, trained likewise", original)):
        scores.append([name, tune(model, taught, steps), f"{held_out(model, test):.3f}"])
    print_table(f"Layers {LAYERS}, {steps} steps", ["", "CPU s", "Held-out loss"], scores)


def cache_bytes(cache: Any) -> int:
    parts = [getattr(layer, "state", None) or (layer.keys, layer.values) for layer in cache.layers]
    return sum(part.nbytes for layer in parts for part in layer)


@torch.no_grad()
def speed() -> None:
    """distilgpt2's sizes, with random weights, since its own have only 1,024 positions."""
    config = AutoConfig.from_pretrained(NAME, n_positions=2 * max(LENGTHS))
    attention = AutoModelForCausalLM.from_config(config).eval()
    models = {"attention": attention, "mixers": hf.replace_attention(copy.deepcopy(attention))}
    runs, sizes = {}, {}
    for name, model in models.items():
        for length in LENGTHS:
            output = model(torch.randint(1000, (1, length)), logits_to_keep=1)
            key, cache = next(item for item in output.items() if isinstance(item[1], Cache))
            sizes[f"{name} {length}"] = cache_bytes(cache)
            runs[f"{name} {length}"] = partial(model, torch.zeros(1, 1).long(), **{key: cache})
    times = best_times(runs, 0.6)
    rows = [
        [
            f"{n:,}",
            *(
                f"{times[f'{m} {n}'] * 1e3:.1f} ms, {sizes[f'{m} {n}'] / 1e6:.1f} MB"
                for m in models
            ),
        ]
        for n in LENGTHS
    ]
    print_table("One more token, and the cache", ["Tokens so far", *models], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path)
    parser.add_argument("--steps", type=int, default=200)
    chosen = parser.parse_args()
    torch.manual_seed(0)
    if chosen.text:
        quality(chosen.text.read_text("utf-8"), chosen.steps)
    else:
        speed()


if __name__ == "__main__":
    main()
