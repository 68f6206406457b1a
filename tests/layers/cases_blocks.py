import torch

from laplace_nn import EpisodicBlock, ScaleInvariantBlock, TimelineBlock, Timescales
from tests.layers.cases import FEATURES, Case
from tests.layers.cases_core import ORDERS


def _same_weights(block, *arguments, **fixed):
    def build(**settings):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return block(FEATURES, 4, *arguments, **fixed, **settings)

    return build


def _cases(method):
    working = Timescales(4, 16, 4, ORDERS[method], method)
    episodic = Timescales(10, 60, 3, ORDERS[method], method, g=1)
    shared = {"thorough": method == "post"}
    # Without a bias, the tolerances measure the memory's part alone.
    timeline = _same_weights(TimelineBlock, working, bias=False)
    invariant = _same_weights(ScaleInvariantBlock, working, kernel_size=2, bias=False)
    pointing = _same_weights(
        EpisodicBlock, working, episodic, heads=2, head_size=2, transient=method == "cme"
    )
    if method == "post":  # the other methods change only the WorkingMemory inside these two
        yield Case("timeline-block", timeline, **shared)
        yield Case("scale-invariant-block", invariant, learnable=False, **shared)
    yield Case(f"episodic-block-{method}", pointing, **shared)


CASES = [case for method in ORDERS for case in _cases(method)]
