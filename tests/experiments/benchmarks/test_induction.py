import pytest
from hypothesis import given
from hypothesis import strategies as st

from laplace_nn.experiments.benchmarks.induction import CUE, draw
from laplace_nn.experiments.training.learner import generator

QUICK = (
    *("experiment=induction", "training.epochs=1", "training.steps_per_epoch=2"),
    *("data.length=8", "data.validation_size=4", "data.test_sizes=[3,1]"),
)


@given(st.integers(3, 40))
def test_the_answer_follows_the_only_earlier_cue(length):
    tokens, answers = draw(20, length, generator("train", length))
    for row, answer in zip(tokens.tolist(), answers.tolist(), strict=True):
        assert (row.count(CUE), row[-1]) == (2, CUE)
        assert row[row.index(CUE) + 1] == answer != CUE


def test_the_cue_can_be_anywhere():
    tokens, _ = draw(500, 12, generator("test"))
    assert tokens.argmin(1).unique().tolist() == list(range(10))


def test_the_test_is_by_length_up_to_what_a_model_can_afford(run):
    results = run(*QUICK, "model=attention", "data.test_lengths=[1100,5000]")
    assert list(results["test"]) == ["1100"]


@pytest.mark.parametrize(
    ("override", "message"), [("[2]", "at least 3"), ("[8,9,10]", "a size for each")]
)
def test_bad_lengths_are_named(run, override, message):
    with pytest.raises(ValueError, match=message):
        run(*QUICK, f"data.test_lengths={override}")
