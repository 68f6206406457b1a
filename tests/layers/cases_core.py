from laplace_nn import (
    AssociativeMemory,
    EpisodicTimeline,
    LaplaceEncoder,
    Timescales,
    WorkingMemory,
)
from tests.layers.cases import FEATURES, Case

ORDERS = {"post": 3, "cme": 5, "stehfest": 4, "finite_difference": 2}


def _cases(method):
    working = Timescales(4, 16, 3, ORDERS[method], method)
    episodic = Timescales(10, 60, 4, ORDERS[method], method, g=1)
    post = method == "post"

    def timeline(storage):
        return lambda **kw: EpisodicTimeline(FEATURES, working, episodic, storage=storage, **kw)

    yield Case(f"encoder-{method}", lambda **kw: LaplaceEncoder(working, **kw), thorough=post)
    # `stehfest` has the integrators of `finite_difference`, in the groups and dtype of `cme`.
    own = method != "stehfest"
    yield Case(f"working-{method}", lambda **kw: WorkingMemory(working, **kw), thorough=own)
    if not own:
        return
    yield Case(
        f"associative-{method}",
        lambda **kw: AssociativeMemory(FEATURES, working, **kw),
        False,
        thorough=post,
    )
    yield Case(f"history-{method}", timeline("history"), False, thorough=post)
    yield Case(f"dense-{method}", timeline("dense"), False, thorough=post)
    yield Case(f"compact-{method}", timeline("compact"), False, 1e-3, thorough=post)


CASES = [case for method in ORDERS for case in _cases(method)]
