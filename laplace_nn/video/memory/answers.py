"""From what the timeline recalls to frames and label probabilities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.core.durations import say_duration
from laplace_nn.video.memory.catalogue import Place
from laplace_nn.video.memory.search import Scored, score_moments
from laplace_nn.video.memory.video_memory import VideoMemory

_LABEL_SCALE = 100.0  # CLIP's own temperature
_IN_REACH = 0.05  # the share of its peak down to which a unit's kernel counts as "around then"
_CLEAR = 0.3  # a recall less like every keyframe than this is a blur of many, or of none
_FAMILIAR = 0.8  # the cosine from which a cue counts as seen
_RARE = 0.02  # a cue that fills less of the footage within reach may be drowned by the rest
_LEAST_NEW = 0.05  # the share of a recall that must differ from the cue to count as what followed
_BEYOND = 1.5  # a pointer may overshoot the first frame by this factor
_COMPARED = 16  # frames of the cue, at most, that are looked for in the footage
_LONGEST_CUE = 10  # times the slowest working unit; nothing earlier is left in it


class Labels(NamedTuple):
    names: list[str]  # as typed
    short_names: list[str]  # without folders, where that tells them apart
    vectors: Tensor  # [C,N]


class Step(NamedTuple):
    """The keyframe that is most like what is recalled `after` seconds on."""

    after: float
    keyframe: int
    place: Place
    score: float


class Answer(NamedTuple):
    """What one pointer recalls. There are no steps if nothing was recorded within its reach."""

    pointer: float
    nearest: Place
    steps: list[Step]
    cue_share: float  # of the footage within reach, how much looks like the cue
    probabilities: dict[str, float]
    confirmed: bool = True  # something like the first step did come just after a sight of the cue

    @property
    def clear_steps(self) -> list[Step]:
        return [step for step in self.steps if step.score >= _CLEAR]

    @property
    def note(self) -> str | None:
        """Why this answer is empty, or not to be trusted."""
        if not self.steps:
            nearest = f"{self.nearest}, {say_duration(self.nearest.ago_seconds)} ago"
            return f"Nothing was recorded around then. The nearest is {nearest}."
        if not self.clear_steps:
            return "Nothing is recalled clearly from then."
        if not self.cue_share:
            return "Nothing around then looks much like the cue, so this is a loose association."
        if self.cue_share < _RARE:
            return (
                "The cue is a tiny part of the footage around then, and the rest may drown it. "
                "`locate` shows what followed each sight of it."
            )
        if not self.confirmed:
            return (
                "This did not come just after a sight of the cue; similar scenes may interfere. "
                "`locate` shows what followed each sight of it."
            )
        return None

    def as_json(self) -> dict[str, Any]:
        return {
            "pointer_seconds": round(self.pointer, 3),
            "nearest": self.nearest.as_json(),
            "next": [
                {
                    "after_seconds": round(step.after, 3),
                    **step.place.as_json(),
                    "score": round(step.score, 4),
                }
                for step in self.clear_steps
            ],
            "probabilities": self.probabilities,
            "note": self.note,
        }


def pointers(memory: VideoMemory) -> list[float]:
    """The ages of the units that the memory has reached, youngest first."""
    taus = memory.timeline.episodic_units.initial_taus
    return taus[: int((taus < memory.catalogue.now).sum()) + 1].tolist()


def nearest_pointer(memory: VideoMemory, ago: float) -> float:
    ages, scales = pointers(memory), memory.timeline.episodic
    last = max(scales.tau_min, min(memory.catalogue.now, scales.tau_max))
    if not scales.tau_min / 2 <= ago <= _BEYOND * last:
        raise ValueError(
            f"--ago {say_duration(ago)} is outside this memory, which reaches from "
            f"{say_duration(scales.tau_min)} to {say_duration(last)} ago"
        )
    return min(ages, key=lambda age: max(age / ago, ago / age))


def answer(
    memory: VideoMemory, ages: Sequence[float], cue: Tensor | None, labels: Labels | None
) -> list[Answer]:
    """Recall at each of the pointers `ages`, from the embeddings `cue` or else the present."""
    timeline, keyframes, catalogue = memory.timeline, memory.keyframes, memory.catalogue
    episode = timeline.working.tau_max
    oldest = catalogue.now - keyframes.times
    newest = (oldest - keyframes.covers).clamp(min=0)
    if cue is None:
        probe, recent = None, keyframes.vectors[newest <= max(episode, float(newest.min()))]
    else:
        probe = (cue[-max(1, round(_LONGEST_CUE * episode * memory.fps)) :] - memory.centre)[None]
        recent = cue[-max(1, round(episode * memory.fps)) :]
    moments = score_moments(memory, recent[:: 1 + len(recent) // _COMPARED])
    deltas = timeline.working.taus.tolist()

    context = timeline.context(0, probe)[0, 0].double()
    follows = _soon_after(oldest, moments, episode)
    looks = keyframes.vectors - memory.centre

    answers = []
    for age, whole in zip(ages, timeline.recall(ages, cue=probe)[0].double(), strict=True):
        echo = _echo(whole, context)
        recalled = _without(echo, whole)
        nearest = catalogue.place(age, within=torch.inf)
        weight = _kernel(torch.full_like(oldest, age).clamp(newest, oldest) / age, memory)
        reach = _kernel(oldest.new_tensor(nearest.ago_seconds / age), memory)
        if max(float(reach), float(weight.max())) < _IN_REACH or not recalled.any():
            answers.append(Answer(age, nearest, [], 0.0, {}))
            continue
        cosines = _cosines(recalled, looks, echo)
        around = weight >= _IN_REACH * weight.max()
        # The weight only settles which visit it was, where a scene recurs.
        best = torch.where(around, cosines + 0.05 * weight, -torch.inf).argmax(1).tolist()
        steps = [
            Step(delta, index, catalogue.place(float(oldest[index])), float(cosine[index]))
            for delta, index, cosine in zip(deltas, best, cosines, strict=True)
        ]
        probabilities = {} if labels is None else _probabilities(recalled, labels, echo)
        successors = keyframes.vectors[follows & around]
        confirmed = bool((successors @ keyframes.vectors[best[0]] >= _FAMILIAR).any())
        share = _cue_share(moments, age, memory)
        answers.append(Answer(age, nearest, steps, share, probabilities, confirmed))
    return answers


def _echo(recalled: Tensor, context: Tensor) -> Tensor:
    """The directions `[N,K]` in which `recalled` `[D,N]` only repeats the cue's `context` `[N,L]`.

    A scene that lasts predicts mostly more of itself, which would hide what came after it. There
    are none if the recall does not lean towards the cue, or holds nothing else.
    """
    directions, sizes, _ = torch.linalg.svd(context, full_matrices=False)
    main = directions[:, sizes > sizes[0] / 2]
    leans = (recalled @ context.sum(1)).max() > 0
    holds_more = _without(main, recalled).norm() >= _LEAST_NEW * recalled.norm()
    return main if leans and holds_more else main[:, :0]


def _without(directions: Tensor, vectors: Tensor) -> Tensor:
    return vectors - vectors @ directions @ directions.T


def _cosines(recalled: Tensor, others: Tensor, echo: Tensor) -> Tensor:
    """`[D,C]`, outside the `echo`. One of the `others` that lies almost within it scores little."""
    rest = _without(echo, normalize(others.double(), dim=1))
    return normalize(recalled, dim=1, eps=1e-300) @ normalize(rest, dim=1, eps=_LEAST_NEW).T


def _soon_after(ages: Tensor, moments: Scored, within: float) -> Tensor:
    """Which of `ages` lie in a sight of the cue, or at most `within` after one."""
    seen = moments.scores >= _FAMILIAR
    starts, ends = moments.oldest[seen].flip(0), moments.newest[seen].flip(0)
    ends = torch.cat([ends, ends.new_full([1], torch.inf)])
    return ends[torch.searchsorted(starts, ages)] - ages <= within


def _cue_share(moments: Scored, age: float, memory: VideoMemory) -> float:
    nearest = torch.full_like(moments.oldest, age).clamp(moments.newest, moments.oldest)
    weight = _kernel(nearest / age, memory) * moments.scores.isfinite()
    footage = weight * (weight >= _IN_REACH * weight.max()) * moments.duration
    return float(footage[moments.scores >= _FAMILIAR].sum() / footage.sum().clamp(min=1e-300))


def _kernel(ratio: Tensor, memory: VideoMemory) -> Tensor:
    """Post's kernel at `ratio` times the unit's own age, as a share of its peak."""
    scales = memory.timeline.episodic
    return (ratio * (1 - ratio).exp()) ** scales.order


def _probabilities(recalled: Tensor, labels: Labels, echo: Tensor) -> dict[str, float]:
    """The softmax of each look-ahead, averaged by how strongly each is recalled."""
    cosines = _cosines(recalled, labels.vectors, echo)
    strength = recalled.norm(dim=1)
    shares = (strength / strength.sum()) @ (_LABEL_SCALE * cosines).softmax(1)
    return dict(zip(labels.names, shares.clamp(max=1).tolist(), strict=True))
