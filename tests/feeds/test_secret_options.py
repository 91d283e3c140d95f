import pytest

from common.errors import Refused
from feeds import secret_options

STORED = {"url": "https://one.example/prices", "headers": {"X-Key": "the-secret"}}


def test_a_hidden_value_follows_a_new_path_but_not_a_new_host():
    shown = secret_options.masked(STORED)
    assert (
        secret_options.unmasked(shown | {"url": "https://one.example/v2"}, STORED)["headers"]
        == STORED["headers"]
    )
    with pytest.raises(Refused, match="typed in again"):
        secret_options.unmasked(shown | {"url": "https://two.example/prices"}, STORED)
    retyped = {"url": "https://two.example/prices", "headers": {"X-Key": "another"}}
    assert secret_options.unmasked(retyped, STORED) == retyped
