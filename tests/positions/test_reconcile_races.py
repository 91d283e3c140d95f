from common.redis import client
from positions.recovery import reconciling
from tests.support import apply_settings, user


def test_losing_redis_in_the_middle_of_a_comparison_is_no_difference(desk, monkeypatch):
    apply_settings(user(downside=100))
    assert desk.codes("buy", 1) == []
    observe = reconciling._observe

    def after_a_flush(*arguments):
        monkeypatch.setattr(reconciling, "_observe", observe)
        client().flushall()
        return observe(*arguments)

    monkeypatch.setattr(reconciling, "_observe", after_a_flush)
    assert reconciling.reconcile_and_repair() == []
