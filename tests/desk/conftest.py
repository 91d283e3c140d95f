import pytest

from tests.support import apply_settings, group, user


@pytest.fixture
def book(api):
    """A broker with two funds, each with one user. EUR is 1.25 USD. Returns a client with a risk key."""
    apply_settings(
        group("broker", downside="77777"),
        group("fund", "broker", downside="50000"),
        user("trader", "fund", downside="10000"),
        group("rival-fund", "broker"),
        user("rival", "rival-fund", expiry="evergreen", downside="900000"),
        rates={"EUR": "1.25"},
    )
    return api
