import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqivformula.report import numbers


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1.23456, "1.235"),
        (-0.00042, "-0.0004"),
        (2.5e-9, "2.50e-09"),
        (3e12, "3.00e+12"),
        (-0.0, "0"),
        (float("nan"), "n/a"),
    ],
)
def test_numbers(value, text):
    assert numbers.number(value, 3) == text


@given(st.floats(-1e300, 1e300).filter(bool), st.integers(0, 8))
def test_nothing_prints_as_zero_or_far_from_itself(value, digits):
    assert 0.6 < float(numbers.number(value, digits)) / value <= 2


def test_a_small_term_gets_two_significant_digits():
    assert numbers.decimals([0.00021, 0.00034, 0.00005], [], 3) == 5
    assert numbers.decimals([0.21, 0.34, 0.00005], [], 3) == 3


def test_close_quantiles_keep_distinct_names():
    assert list(numbers.quantile_names([0.5, 0.025]).values()) == ["0.025", "0.50"]
    assert list(numbers.quantile_names([0.5, 0.50001]).values()) == ["0.50", "0.50001"]


def test_a_huge_error_does_not_round_a_fraction_to_zero():
    assert numbers.decimals([0.35, 0.28], [157.0, 138.0], None) == 2
    assert numbers.decimals([3.0, 280.0], [157.0, 138.0], None) == 0
