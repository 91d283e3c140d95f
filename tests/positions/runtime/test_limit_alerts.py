import pytest

from positions import tasks
from positions.recovery import sync
from reflector_site.alerting import mail
from tests.support import apply_settings, group, user


def levels(desk):
    tasks.keep_in_step()
    return [alert["level"] for alert in reversed(desk.listed("alerts"))]


def test_each_crossing_by_an_order_raises_one_alert(desk):
    apply_settings(user(downside="1000"))
    desk.order("buy", "699.99")
    desk.order("buy", 5000)
    desk.order("buy", 200, dry_run=True)
    assert levels(desk) == []
    desk.order("buy", "0.01")
    desk.order("buy", 1)
    assert levels(desk) == [70]
    desk.order("buy", 299, order_id="A")
    assert levels(desk) == [70, 100]
    desk.report("A", "canceled")
    desk.order("buy", 199)
    assert levels(desk) == [70, 100, 90]


def test_fills_rate_moves_and_limit_changes_cross_too(desk):
    apply_settings(user(downside="1000"))
    desk.fill("700 USD", "700 EUR")
    desk.post("rates/", {"rates": {"EUR": "1.3"}})
    assert levels(desk) == [70, 90]
    desk.patch("pools/trader/", {"limits": {"downside": "900"}})
    assert levels(desk) == levels(desk) == [70, 90, 100]
    assert len(desk.listed("events", kind="alert")) == 3


def test_an_order_turning_into_its_fill_is_no_new_crossing(desk):
    apply_settings(user(downside="1000"))
    desk.order("buy", 750, order_id="A")
    desk.fill("750 EUR", "750 USD", order_id="A")
    assert levels(desk) == [70]


def test_a_rebuild_does_not_raise_an_alert_again(desk):
    apply_settings(user(downside="1000"))
    desk.order("buy", 750)
    sync.rebuild_all(cause="test", actor="test")
    desk.order("buy", 1)
    assert levels(desk) == [70]


@pytest.mark.parametrize(
    "limit",
    [
        {"currency": {"EUR": "100"}},
        {"baskets": [{"name": "b", "currencies": ["EUR"], "limit": "100"}]},
        {"daily_settlement": "100"},
        {"live_orders": 4},
    ],
)
def test_other_limits_alert_at_the_pools_own_levels(desk, limit):
    apply_settings(user(downside="1000000", alert_levels=[50], **limit))
    desk.order("buy", 49)
    assert levels(desk) == []
    desk.order("buy", 1)
    desk.order("buy", 1)
    assert levels(desk) == [50]


def test_alerts_are_mailed_once_and_again_only_if_the_mail_failed(desk, settings, mailoutbox):
    settings.ALERT_EMAILS = ["risk@example.com"]
    apply_settings(user(downside="1000"))
    desk.order("buy", 950)
    tasks.keep_in_step()
    working, settings.EMAIL_BACKEND = settings.EMAIL_BACKEND, "tests.no_such.Backend"
    with pytest.raises(ImportError):
        mail.mail_new_alerts()
    settings.EMAIL_BACKEND = working
    assert (mail.mail_new_alerts(), mail.mail_new_alerts()) == (1, 0)
    (sent,) = mailoutbox
    assert "trader: downside is 950.00, 90% or more of the limit of 1000.00" in sent.body


@pytest.mark.parametrize("falls_by", ["cancel", "move"])
def test_a_move_that_takes_a_group_over_its_limit_again_alerts_again(desk, falls_by):
    def alerts():
        return [alert["level"] for alert in desk.listed("alerts", code="DOWNSIDE")]

    apply_settings(
        group(downside=100), group("other"), user(parent="broker"), user("large", "other", downside=999)
    )
    desk.order("buy", 100, order_id="A")
    desk.order("buy", 458, user="large")
    desk.report("A", "canceled") if falls_by == "cancel" else apply_settings(user(parent="other"))
    assert alerts() == [100]
    apply_settings(user("large", "broker", downside=999))
    assert alerts() == [100, 100]
    sync.rebuild_all(cause="test", actor="test")
    assert alerts() == [100, 100]
