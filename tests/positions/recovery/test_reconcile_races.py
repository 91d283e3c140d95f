from common.redis import client
from positions.recovery import reconciliation
from tests.support import apply_settings, user


def test_losing_redis_in_the_middle_of_a_comparison_is_no_difference(desk, monkeypatch):
    apply_settings(user(downside=100))
    assert desk.codes("buy", 1) == []
    observe = reconciliation._observe

    def after_a_flush(*arguments):
        monkeypatch.setattr(reconciliation, "_observe", observe)
        client().flushall()
        return observe(*arguments)

    monkeypatch.setattr(reconciliation, "_observe", after_a_flush)
    assert reconciliation.reconcile_and_repair() == []
