"""The groups of logins that Reflector ships.

Each is offered a permission once. So a later release's are added, and what a site takes away stays away.
"""

from fnmatch import fnmatchcase

from django.contrib.auth.models import Group, Permission
from django.db import transaction

from desk.models import ShippedRole

CUSTOMER = "customer"

_OF_OWN_POOLS = ("positions.view_pool", "positions.view_fill", "common.view_event", "common.view_alert")
_VIEWER = (
    *_OF_OWN_POOLS,
    *(f"{app}.view_*" for app in ("positions", "rates", "desk", "feeds", "routing", "fix")),
)
_APPROVAL = "positions.approve_change"

# A name -> the patterns of its permissions. One that begins with - takes some out again.
ROLES = {
    "viewer": _VIEWER,
    "risk manager": (
        *(*_VIEWER, "positions.*", f"-{_APPROVAL}", "rates.*", "desk.*"),
        *("common.acknowledge_alert", "fix.settle_*", "feeds.change_exchange"),
    ),
    "approver": (*_VIEWER, _APPROVAL),
    "operator": (
        *(*_VIEWER, "feeds.*", "routing.*", "fix.*", "-fix.settle_*", "alerting.*", "axes.*"),
        *("common.*_apikey", "common.acknowledge_alert"),
    ),
    CUSTOMER: _OF_OWN_POOLS,
}


def is_of_role(code: str, role: str) -> bool:
    matching = [pattern for pattern in ROLES[role] if fnmatchcase(code, pattern.removeprefix("-"))]
    return bool(matching) and not matching[-1].startswith("-")


def ship() -> None:
    rows = Permission.objects.values_list("content_type__app_label", "codename", "pk")
    permissions, shipped = {f"{app}.{name}": pk for app, name, pk in rows}, ShippedRole.objects.in_bulk()
    for name in ROLES:
        role = shipped.get(name)
        new = {code for code in permissions if is_of_role(code, name)} - {*(role.offered if role else ())}
        if new:
            with transaction.atomic():
                role = role or ShippedRole(name, group=_new_group(name), offered=[])
                if role.group:
                    role.group.permissions.add(*(permissions[code] for code in new))
                role.offered = sorted({*role.offered, *new})
                role.save()


def _new_group(name: str) -> Group:
    """A site's own group of that name must not get more than the site gave it."""
    is_taken = Group.objects.filter(name__iexact=name).exists()
    return Group.objects.get_or_create(name=f"{name} (Reflector)" if is_taken else name)[0]


def customers_group() -> int | None:
    return ShippedRole.objects.filter(pk=CUSTOMER).values_list("group", flat=True).first()
