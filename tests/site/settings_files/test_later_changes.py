"""An export undoes nothing that was tightened since."""

import pytest
from msgspec.structs import replace

from reflector_site.settings_files import settings_file
from tests.support import apply_settings, user


def applied(document, **options):
    notes = []
    settings_file.apply(document, actor="test", note=notes.append, **options)
    return notes


@pytest.mark.parametrize(
    ("patch", "field", "kept"),
    [
        ({"temporary": []}, "downside", "10"),
        ({"limits": {"downside": 5}}, "downside", "5"),
        ({"limits": {"upside": 7}}, "upside", "7"),
        ({"limits": {"pending": 3}, "until": "roll"}, "pending", "3"),
        ({"heartbeat_seconds": 600}, "heartbeat_seconds", 600),
        ({"four_eyes": True}, "four_eyes", True),
    ],
)
def test_what_was_tightened_stays_and_is_named(api, patch, field, kept):
    apply_settings(user(downside=10, exposure=50))
    api.patch("pools/trader/", {"limits": {"downside": 20}, "until": "roll"})
    document = settings_file.export()
    assert api.patch("pools/trader/", patch).status_code == 200
    for _ in range(2):
        note, *_ = applied(document)
        assert (api.get("pools/trader/").json() | api.position()["limits"])[field] == kept
        assert note.startswith("trader: ")
        assert field in note


def test_edits_of_the_export_and_what_was_only_raised_since_are_applied(api):
    apply_settings(user(downside=10, upside=10, exposure=10))
    document = settings_file.export()
    api.patch("pools/trader/", {"limits": {"downside": 5, "upside": 20}})
    document.pools[0].limits = replace(document.pools[0].limits, downside=4, upside=30, exposure=40)
    assert applied(settings_file.parse(settings_file.render(document))) == []
    assert api.position()["limits"] == {"downside": "4", "upside": "30", "exposure": "40"}


def test_overwrite_puts_it_all_back(api):
    apply_settings(user(downside=10))
    document = settings_file.export()
    api.patch("pools/trader/", {"limits": {"downside": 5}})
    assert (applied(document, overwrite=True), api.position()["limits"]) == ([], {"downside": "10"})
