"""A limit is one definition in Python and one in Lua."""

import msgspec

from positions.recovery import runtime_settings
from positions.rules.limits import LIMITS
from positions.runtime import functions, library
from positions.runtime.formats import settings_format
from tests.support import apply_settings, user

LIST_LIMITS = """
return function()
  local found = {}
  for _, limit in ipairs(require('limits')) do
    found[#found + 1] = table.concat({ limit.setting, limit.code, tostring(limit.is_nop or false) }, ' ')
  end
  return found
end
"""


def test_python_and_lua_define_the_same_limits(db, monkeypatch):
    monkeypatch.setattr(functions, "LIBRARY", library.Library(library.modules() | {"read": LIST_LIMITS}))
    in_python = [f"{limit.setting} {limit.code} {str(limit.is_nop).lower()}".encode() for limit in LIMITS]
    assert sorted(functions.call("read", 0, [])) == sorted(in_python)


def test_a_stored_limit_that_the_check_does_not_know_rejects_the_order(api, monkeypatch):
    pool_text = runtime_settings.pool_text

    def of_a_later_version(pool):
        text = pool_text(pool)
        rules = text.rules.replace('"limits":{', '"limits":{"gamma":"5",')
        return msgspec.structs.replace(text, rules=rules, rules_id=settings_format.digest(rules))

    monkeypatch.setattr(runtime_settings, "pool_text", of_a_later_version)
    apply_settings(user(downside="100"))
    assert [(reason["code"], reason["subject"]) for reason in api.order("buy", 1)["reasons"]] == [
        ("UNKNOWN_LIMIT", "gamma")
    ]
