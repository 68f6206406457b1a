"""A small GPT with `LaplaceMixer` in the place of attention: train it, then generate.

python examples/language_model.py [TEXT_FILE] [--steps 600]
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

from laplace_nn import LaplaceMixer

WIDTH, CONTEXT = 64, 64


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(WIDTH)
        self.mixer = LaplaceMixer(WIDTH)  # it is causal and knows ages: no mask, and no positions
        self.mlp = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 4 * WIDTH), nn.GELU(), nn.Linear(4 * WIDTH, WIDTH)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.mixer(self.norm(x))
        return x + self.mlp(x)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("text", nargs="?", type=Path, help="by default, Python's own manual")
parser.add_argument("--steps", type=int, default=600)
given = parser.parse_args()
raw = given.text.read_bytes() if given.text else " ".join(topics.values()).encode()
if len(raw) <= CONTEXT + 1:
    parser.error(f"the text needs more than {CONTEXT + 1} bytes")
text = torch.tensor(list(raw))

torch.manual_seed(0)
blocks = [Block(), Block()]
model = nn.Sequential(nn.Embedding(256, WIDTH), *blocks, nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))
optimiser = torch.optim.AdamW(model.parameters(), lr=3e-3)
for step in range(1, given.steps + 1):
    rows = text[torch.randint(len(text) - CONTEXT, (12, 1)) + torch.arange(CONTEXT + 1)]
    loss = nn.functional.cross_entropy(model(rows[:, :-1]).mT, rows[:, 1:])
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 100 == 0 or step == given.steps:
        print(f"step {step}: loss {loss.item():.2f}")

# A stateful mixer goes on where it stopped. No cache grows, so every token costs the same.
for block in blocks:
    block.mixer.stateful = True
tokens = text[None, :20]
written = tokens[0].tolist()
with torch.no_grad():
    for _ in range(200):  # the whole prompt, and then one token at a time
        tokens = (model(tokens)[:, -1] / 0.6).softmax(-1).multinomial(1)
        written.append(int(tokens))
print(bytes(written).decode(errors="replace"))
