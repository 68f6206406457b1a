"""The tables that a run prints."""

from laplace_nn.experiments.episode_retrieval.revisit.scoring import METHODS
from laplace_nn.experiments.episode_retrieval.revisit.settings import HEADLINE_PACES
from laplace_nn.experiments.runner import Results, Run

SOURCES = {"seen": "the stored route", "unseen": "an unseen part", "unrelated": "unrelated footage"}


def show(run: Run, results: Results) -> None:
    pairs, accuracy, changes = results["pairs"], results["accuracy"], results["curves"]["change"]
    paces = " / ".join(f"{pace:g}" for pace in HEADLINE_PACES)
    run.table(
        [f"% right at pace {paces}", *(f"{x['stored']},\ncue {x['cue']}" for x in pairs), "Mean"],
        (
            [
                label,
                *("/".join(_percent(row[name]) for row in x["clip"].values()) for x in pairs),
                _percent(accuracy["clip"][name]),
            ]
            for name, label in METHODS.items()
        ),
    )
    run.table(
        ["% right", "a still", *changes["change"]],
        (
            [label, *map(_percent, [accuracy["still"][name], *changes[name]])]
            for name, label in METHODS.items()
        ),
    )
    run.table(
        ["Gets an answer, if it is from", "A clip", "A still"],
        (
            [label, *(_rate(row[source]) for row in results["answered"].values())]
            for source, label in SOURCES.items()
        ),
    )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}"


def _rate(rate: Results) -> str:
    return f"{rate['share']:.0%} of {rate['questions']}" if rate["questions"] else "not asked"
