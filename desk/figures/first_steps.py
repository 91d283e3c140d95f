"""What a new installation still lacks. Each step is ticked by what is stored."""

from typing import NamedTuple

from django.conf import settings
from django.db.models import Q
from django.urls import reverse
from django.utils import timezone

from common.hooks import Hook
from common.models import ApiKey, Role
from fix.models import Venue
from positions import rate_age
from positions.models import Order, Pool
from positions.rules.limits import LIMITS
from rates.fat_finger import RESERVE
from rates.models import Currency
from rates.table import OLD_AGE

has_destination = Hook[[], bool]()


class Step(NamedTuple):
    title: str
    text: str
    is_done: bool
    links: dict[str, str]


def first_steps() -> list[Step]:
    fresh = Currency.objects.exclude(code=RESERVE).filter(confirmed_at__gt=timezone.now() - OLD_AGE)
    broker = Pool.objects.filter(parent=None).order_by("expiry", "pk").first()
    limited = Pool.objects.filter(limits__has_any_keys=[limit.setting for limit in LIMITS if limit.is_nop])
    keys = ApiKey.objects.filter(role__in=[Role.GATEWAY, Role.RISK], revoked_at=None)
    add_pool = f"{reverse('admin:positions_pool_add')}?desk"
    return [
        Step(
            "Load current rates",
            "The built-in ones only get older. A feed keeps them current.",
            fresh.exists() and not rate_age.last_found(),
            {"Upload rates": reverse("upload-rates"), "Add a feed": reverse("admin:feeds_feed_add")},
        ),
        Step(
            "Add a broker",
            "It is the top of a tree, and its limits hold for all its clients together.",
            broker is not None,
            {"Add a broker": add_pool},
        ),
        Step(
            "Add a client with a limit",
            "Give it a limit on its net open position. Then add a trader from its page.",
            limited.filter(Q(parent__isnull=False) | ~Q(expiry="")).exists(),
            {
                "Add a client": f"{add_pool}&parent={broker.pk if broker else ''}",
                "Upload limits": reverse("upload-limits"),
            },
        ),
        Step(
            "Make a key, or add a FIX venue",
            "A gateway asks by the API with a key, or its FIX connection passes through Reflector.",
            keys.exists() or Venue.objects.exists(),
            {
                "Make a key": f"{reverse('admin:common_apikey_add')}?role={Role.GATEWAY}",
                "Add a venue": reverse("admin:fix_venue_add"),
            },
        ),
        Step(
            "Send a first order",
            "In the API manual, give the key under Authorize, and try POST orders.",
            Order.objects.exists(),
            {"Open the API manual": reverse("api-manual")},
        ),
        Step(
            "Say where alerts go",
            "To a chat, a pager or a webhook.",
            bool(settings.ALERT_EMAILS) or has_destination(),
            {"Add a destination": reverse("admin:alerting_destination_add")},
        ),
    ]
