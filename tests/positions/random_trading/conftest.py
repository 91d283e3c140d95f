import pytest

pytest.register_assert_rewrite(
    *(f"tests.positions.random_trading.{name}" for name in ("trading", "venue", "controls", "steady"))
)
