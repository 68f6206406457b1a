import torch

from laplace_nn import LaplaceMixer, LaplaceRNN, SignalMixer
from laplace_nn.core import checks
from tests.layers.cases import FEATURES, Case


class OutputOnly(LaplaceRNN):
    """With the other layers' call."""

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        torch.nn.init.uniform_(self.norms[-1].weight)  # or the output's length is constant

    def forward(self, x, dt=None, reset=None):
        checks.tensor("x", x, "B,T,N")  # the RNN would take [T,N] as one sequence
        return super().forward(x, None, dt, reset)[0]


def _same_weights(layer, *arguments, **fixed):
    def build(**settings):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return layer(FEATURES, *arguments, reach=32, **fixed, **settings)

    return build


SMALL = {"heads": 2, "key_size": 4}
CASES = [
    Case("mixer", _same_weights(LaplaceMixer, **SMALL), learnable=False, thorough=True),
    Case(
        "rnn",
        _same_weights(OutputOnly, 6, 2, batch_first=True, **SMALL),
        learnable=False,
        thorough=True,
    ),
    Case("signal", _same_weights(SignalMixer), learnable=False, thorough=True),
    Case("signal-durations", _same_weights(SignalMixer, durations=True), learnable=False),
]
