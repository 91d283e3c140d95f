from decimal import Decimal

from hypothesis import example, given, settings
from hypothesis import strategies as st

from common.amounts import parse_amount
from common.shapes import surely_in_range


@settings(derandomize=True, database=None, max_examples=500)
@given(st.from_regex(r"[01٣]{0,17}\.?[01]{0,10}\n?", fullmatch=True))
@example("0.00000000")
@example("1.000000001")
@example("1000000000000000.1")
def test_the_quick_test_passes_nothing_that_the_full_one_refuses(text):
    if surely_in_range(8)(text):
        assert parse_amount(text) > 0


@settings(derandomize=True, database=None)
@given(st.from_regex(r"[1-9][0-9]{0,14}(\.[0-9]{1,8})?|0\.[0-9]{0,7}[1-9]", fullmatch=True))
@example("999999999999999.99999999")
@example("0.00000001")
def test_the_quick_test_passes_every_usual_form(text):
    assert surely_in_range(8)(text)
    assert parse_amount(text) == Decimal(text)
