"""The base view. It denies whatever a subclass does not allow."""

from collections.abc import Set
from typing import Any

from django.http import HttpRequest
from rest_framework.negotiation import BaseContentNegotiation
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request
from rest_framework.views import APIView

from common import api_keys
from common.access import NO_KEY, Caller, bearer_token, key_caller, login_caller
from common.errors import Forbidden, Refused, Unauthenticated
from common.models import ApiKey


class _AlwaysJson(BaseContentNegotiation):
    def select_renderer(self, request: Request, renderers: Any, format_suffix: Any = None) -> Any:
        return renderers[0], renderers[0].media_type


class ApiView(APIView):
    read_roles: Set[str] = frozenset()
    write_roles: Set[str] = frozenset()
    # Whether a key that is bound to a subtree may write here. The view then keeps it inside.
    writes_within_subtree = False

    content_negotiation_class = _AlwaysJson
    caller: Caller

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        self.caller = self.identify(request)
        if request.method not in self.allowed_methods:
            return
        self.check_role(self.caller, writing=request.method not in SAFE_METHODS)
        for name, value in kwargs.items():
            if "\x00" in str(value):
                raise Refused("must not hold NUL", name)

    def perform_authentication(self, request: Request) -> None:
        """DRF's own would put an anonymous user in place of the session's."""

    @classmethod
    def check_role(cls, caller: Caller, *, writing: bool) -> None:
        if caller.role not in (cls.write_roles if writing else cls.read_roles):
            raise Forbidden(f"the role {caller.role} may not do this")
        if writing and caller.pool and not cls.writes_within_subtree:
            raise Forbidden("a key that is bound to a pool may not change what all pools share")

    def identify(self, request: HttpRequest) -> Caller:
        if header := request.headers.get("Authorization"):
            key = ApiKey.objects.filter(digest=api_keys.digest(bearer_token(header)), revoked_at=None).first()
            if key:
                return key_caller(key.name, key.role, key.pool)
        elif (user := vars(getattr(request, "_request", request)).get("user")) and user.is_authenticated:
            return login_caller(user)
        raise Unauthenticated(NO_KEY)
