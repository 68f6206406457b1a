import pytest

from tests.layers.cases import all_cases

SELECTIONS = {
    "case": lambda case: True,
    "main_case": lambda case: case.thorough,
    "step_case": lambda case: case.thorough and case.per_step,
    "weighted_case": lambda case: case.thorough and case.has_weights,
}


def pytest_generate_tests(metafunc):
    """A test that takes one of these arguments runs on each of the layers that it selects."""
    for name in SELECTIONS.keys() & set(metafunc.fixturenames):
        cases = [pytest.param(case, id=case.name) for case in all_cases() if SELECTIONS[name](case)]
        metafunc.parametrize(name, cases)
