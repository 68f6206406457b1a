import math
import warnings

import pytest
import torch
from omegaconf import OmegaConf

from laplace_nn import EpisodicTimeline, InverseLaplace, LaplaceEncoder, Timescales, WorkingMemory
from tests.truth import equation_4


def test_taus_are_log_spaced_with_both_ends():
    taus = Timescales(5, 300, 50).taus
    assert (taus[0], taus[-1]) == (5, 300)
    torch.testing.assert_close(taus.log().diff(), torch.full((49,), math.log(60) / 49))


def test_kernel_is_equation_4_and_causal():
    scales, ages = Timescales(5, 300, 7, 12, g=1), torch.linspace(-5, 900, 182)
    torch.testing.assert_close(scales.kernel(ages), equation_4(ages, scales))


def test_changing_taus_changes_no_layer():
    scales = Timescales(5, 300, 4)
    scales.taus.zero_()
    assert scales.taus[0] == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 10, 4), "tau_min must be positive"),
        ((10, 5, 4), "must not exceed"),
        ((10, 5), "must not exceed"),
        ((5, math.inf, 4), "tau_max must be finite"),
        ((math.nan, 5, 4), "tau_min must be finite"),
        ((5, 5, 4), "if and only if"),
        ((5, 10, 1), "if and only if"),
        ((5, 10, 0), "n_taus must be at least 1"),
        ((5, 10, 10**9), "n_taus must be at most"),
        ((5, 10, 2.5), "whole number"),
        (("5", 10, 4), "must be a number"),
        ((5, 1e30, 4), "must lie within"),
        ((5, 10, 4, 0), "order must be at least 1"),
        ((5, 10, 4, 10**6), "up to 200"),
        ((5, 10, 4, 8, "talbot"), "post, cme, stehfest, finite_difference"),
        ((5, 10, 4, 1, "cme"), "from 2 to 50"),
        ((5, 10, 4, 7, "stehfest"), "even order"),
        ((5, 10, 4, 30, "stehfest"), "accurate in float64 up to 16"),
        ((5, 300, 400, 30, "finite_difference"), "cannot be accurate at order 30"),
        ((5, 5, 1, 4, "finite_difference"), "at least 2 units"),
        ((5, 300, 4, 8, "post", 50), "out of float32's range"),
    ],
)
def test_impossible_timescales(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Timescales(*arguments)


@pytest.mark.parametrize(
    ("method", "order", "dtype"),
    [
        ("post", 50, torch.float32),
        ("cme", 4, torch.float32),
        ("cme", 5, torch.float64),
        ("stehfest", 8, torch.float64),
        ("finite_difference", 8, torch.float64),
    ],
)
def test_state_is_promoted_where_float32_would_not_do(method, order, dtype):
    scales = Timescales(20, 300, 30, order, method)
    layer, x = WorkingMemory(scales), torch.randn(1, 500, 2)
    y, state = layer.scan(x)
    assert (y.dtype, state.dtype, scales.state_dtype) == (torch.float32, dtype, dtype)
    assert ("float64" in repr(layer)) == (dtype == torch.float64)
    exact = layer(x.double())
    assert (y - exact).abs().max() < 2e-5 * exact.abs().max()


def test_a_narrowed_state_is_refused():
    scales = Timescales(20, 300, 4, 11, "cme")
    with pytest.raises(ValueError, match=r"cannot be inverted accurately from a torch\.float32"):
        InverseLaplace(scales)(LaplaceEncoder(scales)(torch.ones(1, 3, 1)).float())


def test_undersampling_warns_once_with_advice_that_works():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(2):
            WorkingMemory(Timescales(0.5, 50, 4))(torch.ones(1, 5, 1))
        EpisodicTimeline(2, Timescales(5, 300, 50, 16), Timescales(1.3, 50, 4))
    assert len(caught) == 1
    assert "raise tau_min to 1.3" in str(caught[0].message)


@pytest.mark.parametrize(
    ("method", "order"), [("post", 2), ("post", 8), ("post", 50), ("cme", 9), ("stehfest", 8)]
)
def test_a_range_alone_leaves_no_age_between_two_units(method, order):
    scales = Timescales(5, 300, order=order, method=method, g=1)
    best = scales.kernel(torch.logspace(math.log10(5), math.log10(300), 2000)).amax(1)
    assert best.min() > 0.9 * best.max()
    assert scales == Timescales(5, 300, scales.n_taus, order, method, 1)
    sparse = Timescales(5, 300, scales.n_taus // 3, order, method, 1)
    assert sparse.kernel(torch.arange(5, 300)).amax(1).min() < 0.9 * best.max()


@pytest.mark.parametrize("order", [2, 8])
def test_a_range_alone_is_dense_enough_for_finite_differences(order):
    scales, ages = Timescales(5, 300, order=order, method="finite_difference"), torch.arange(1e3)
    truth = equation_4(ages, scales)
    assert ((scales.kernel(ages) - truth).abs().amax(0) / truth.amax(0)).max() < 0.1


def test_it_is_a_structured_config_of_hydra():
    given = OmegaConf.merge(OmegaConf.structured(Timescales), {"tau_min": 2, "tau_max": 100})
    assert OmegaConf.to_object(given) == Timescales(2, 100, 16)


def test_a_range_of_one_time_is_one_unit():
    assert Timescales(7, 7).taus.tolist() == [7]
