"""Write version 0.3 of the state dicts, a forecaster and a model of transformers, with answers.

python -m tests.layers.stored.make_trained NEW_FOLDER
"""

import random
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from safetensors.torch import save_file
from transformers import GPT2Config, GPT2LMHeadModel

from laplace_nn import LaplaceMixer, LaplaceRNN, SignalMixer, TimelineHead, hf
from laplace_nn.events import Forecaster, read_log

SIGNAL = torch.arange(180.0).view(2, 30, 3).square().sin()
GAPS = SIGNAL[..., 0].mul(3).exp()


def layers():
    small = {"reach": 8, "heads": 1, "key_size": 2, "stateful": True}
    return torch.nn.ModuleDict(
        {
            "signal": SignalMixer(3, stateful=True),
            "durations": SignalMixer(3, 64, durations=True, stateful=True),
            "events": LaplaceMixer(3, events=True, **small),
            "narrow": LaplaceRNN(3, 2, batch_first=True, **small),
            "head": TimelineHead(3, 2, 0.1, 10),
        }
    )


@torch.no_grad()
def answers(built, forecaster, model):
    found = {name: built[name](SIGNAL, GAPS) for name in ("signal", "durations", "events")}
    outlook = forecaster.outlook([(0, "b"), (7, "a")], now=9).next
    return found | {
        "narrow": built["narrow"](SIGNAL)[0],
        "head": built["head"](SIGNAL).log_prob(1, GAPS),
        "forecaster": torch.tensor([[each.probability, *each.wait] for each in outlook]),
        "hf": model.eval()(torch.arange(9)[None]).logits,
    }


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    built, draw = layers(), random.Random(0)
    for weight in built.parameters():
        weight.data.add_(0.1 * torch.randn_like(weight))
    with TemporaryDirectory() as temporary:
        rows = (f"{n // 4},{draw.expovariate(0.1):.4f},{draw.choice('ab')}" for n in range(240))
        (log := Path(temporary, "log.csv")).write_text("\n".join(["case,time,event", *rows]))
        forecaster = Forecaster(read_log(log))
    forecaster.save(folder / "forecaster-v1.safetensors")
    sizes = {"vocab_size": 9, "n_positions": 9, "n_embd": 4, "n_layer": 2, "n_head": 1}
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
    hf.replace_attention(model, [1], heads=1, key_size=2).save_pretrained(folder / "hf-v1")
    answers(built, forecaster, model)
    save_file({k: v.clone() for k, v in built.state_dict().items()}, folder / "layers.safetensors")
    save_file(answers(built, forecaster, model), folder / "answers.safetensors")
