import pytest

from positions.recovery import reconciliation


@pytest.fixture
def desk(api):
    """A risk key, with EUR at 1 and GBP at 2. Whatever the test does, both copies must agree after it."""
    assert api.post("rates/", {"rates": {"EUR": "1", "GBP": "2"}}).json()["outcome"] == "applied"
    yield api
    assert reconciliation.differences() == []
