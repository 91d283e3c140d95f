import secrets

from django.contrib.auth.models import User

from common.locks import Lock, holding

NAME = "admin"


def create() -> str | None:
    """The first login's password, if there was no login yet. Only its hash is kept."""
    with holding(Lock.MIGRATE):
        if User.objects.exists():
            return None
        password = secrets.token_urlsafe(15)
        User.objects.create_superuser(NAME, password=password)
    return password
