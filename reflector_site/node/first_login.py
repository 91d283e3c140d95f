import os
import secrets

from django.contrib.auth.models import User

from reflector_site.node import start_up

NAME = "admin"


def create() -> str | None:
    """The first login's password, if there was no login yet and none was given. Only its hash is kept."""
    with start_up.one_node_at_a_time():
        if User.objects.exists():
            return None
        given, made = os.environ.get("REFLECTOR_ADMIN_PASSWORD"), secrets.token_urlsafe(15)
        User.objects.create_superuser(NAME, password=given or made)
    return None if given else made
