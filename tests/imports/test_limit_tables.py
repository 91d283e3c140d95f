import json

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from common.errors import Refused
from common.models import Event
from positions.models import Approval, Credential, Pool
from reflector_site.settings_files import settings_file
from tests.pages import login, words
from tests.support import apply_settings, group, reset, run, said_by, user
from tests.table_forms import workbook


@pytest.fixture
def load(api, tmp_path):
    apply_settings(group(downside="9000000"), user("fund", "broker", downside="1000", single_order="500"))

    def load(data, *options):
        (tmp_path / "limits").write_bytes(data.encode() if isinstance(data, str) else data)
        return said_by("limits", "load", tmp_path / "limits", "--reason", "review", *options)

    return load


def limits(api, name="fund"):
    return api.get(f"pools/{name}/").json()["limits"]


@pytest.mark.parametrize(
    "data",
    [
        "pool,downside,price_band,single_order,currency EUR\nfund,2500000,1.5,,7000\n",
        "Limits 2026\n\nCLIENT;Downside limit (USD);Price band %;EUR;Notes\n"
        "FUND;2.500.000,00;1,5 %;7.000;Müller\n".encode("cp1252"),
        'Name\tDownside\tPrice Band\tEUR limit\nfund\t"$2,500,000"\t1.5\t7,000\n'.encode("utf-16"),
        workbook(
            Limits=[["Review"], ["Pool", "Downside", "Price band", "EUR"], ["fund", 2500000, 1.5, 7000]]
        ),
    ],
)
def test_only_the_cells_given_change_and_a_repeat_changes_nothing(api, load, data):
    assert "fund: downside from 1,000 to 2,500,000" in load(data, "--dry-run")
    assert limits(api) == {"downside": "1000", "single_order": "500"}
    assert "0 created, 1 changed" in load(data)
    assert limits(api) == {
        "downside": "2500000",
        "single_order": "500",
        "price_band": "1.5",
        "currency": {"EUR": "7000"},
    }
    assert "1 as they were" in load(data)
    assert Event.objects.filter(reason="review").count() == 1


def test_it_adds_pools_and_removes_limits(api, load):
    said = load(
        "pool,parent,kind,downside,single_order\nt,new,evergreen,5,\nnew,broker,,7,\nfund,,,,remove\n"
    )
    assert "fund: the single_order limit of 500 is removed" in said
    assert api.codes("buy", 6, user="t") == ["DOWNSIDE"]


def test_an_export_loads_into_an_empty_installation_and_ends_no_temporary_limit(api, load):
    baskets = [{"name": "G (2)", "currencies": ["EUR", "GBP"], "limit": "9"}]
    rich = {"currency": {"EUR": "1.125"}, "baskets": baskets, "order_rate": {"count": 5, "seconds": 2}}
    apply_settings(user("=1+1", "broker", price_band="0.125", products=[], tenor_days=0, **rich))
    pools = settings_file.export().pools
    api.patch("pools/fund/", {"limits": {"downside": "5000"}, "until": "roll"})
    exported = run("limits", "export")
    assert "'=1+1" in exported
    assert "3 as they were" in load(exported)
    assert api.position("fund")["limits"]["downside"] == "5000"
    reset()
    load(exported)
    assert settings_file.export().pools == pools


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pool,downside\nfund,1\nfnud,5\n", "line 3.*no pool named 'fnud'"),
        ("pool,downside\nfund,1\nFund,5\n", "line 3.*also in line 2"),
        ("pool,downside\nfund,1\nbroker,5m\n", "line 3, column downside.*in full"),
        ("pool,downside\nfund,1\nbroker,none\n", "line 3.*write remove"),
        ("pool,downside\nfund,1\nbroker,-\n", "line 3.*not a number"),
        ("pool,downside,order_rate_count\nfund,1,5\n", "line 2.*both a count and seconds"),
        ("pool,downside,basket majors\nfund,1,5\n", "line 2.*no such basket"),
        ("pool,parent,downside\nfund,,1\nt,fund,5\n", "fund"),
        ("pool,downside,Upside (millions)\nfund,1,5\n", "'Upside \\(millions\\)' has figures"),
    ],
)
def test_one_fault_changes_nothing(api, load, text, cause):
    with pytest.raises(Refused, match=cause):
        load(text)
    assert limits(api)["downside"] == "1000"


@pytest.mark.parametrize(
    ("option", "right"), [("--column=downside=NOP", "7"), ("--ignore-column=NOP", "1000")]
)
def test_both_options_for_an_unknown_column_lead_on(api, load, option, right):
    with pytest.raises(Refused, match=option.replace("=", " ", 1)):
        load("pool,NOP,upside\nfund,7,8\n")
    load("pool,NOP,upside\nfund,7,8\n", option)
    assert limits(api)["downside"] == right


def test_under_four_eyes_a_cut_holds_and_a_raise_waits(api, load):
    api.patch("pools/broker/", {"four_eyes": True})
    for _ in range(2):
        assert "1 change(s) wait" in load("pool,downside,single_order\nfund,2000000,400\n")
    assert limits(api) == {"downside": "1000", "single_order": "400"}
    assert "downside from 1,000 to 2,000,000" in words(login().get("/approvals/"))
    api.post(f"approvals/{Approval.objects.get().pk}/approve/", {})
    assert limits(api)["downside"] == "2000000"


@pytest.mark.parametrize(
    ("rights", "pool", "row", "status"),
    [
        (["change_limit"], "fund", "fund,,5", 200),
        (["change_limit"], "fund", "broker,,5", 400),
        (["change_limit", "add_pool"], "fund", "new,,5", 400),
        (["change_limit"], "", "new,broker,5", 400),
        (["change_limit", "add_pool"], "", "new,broker,5", 200),
        (["add_pool"], "", "new,broker,5", 403),
    ],
)
def test_the_page_keeps_to_scopes_and_permissions(load, rights, pool, row, status):
    client, file = (
        login(*rights, pool=pool),
        SimpleUploadedFile("l.csv", f"pool,parent,downside\n{row}\n".encode()),
    )
    assert client.post("/upload/limits/", {"file": file, "reason": "x"}).status_code == status
    assert (b"broker" in client.get("/limits.csv").content) == (not pool)
    assert Pool.objects.count() == 2


def test_settings_apply_has_a_dry_run_names_what_it_removes_and_makes_credentials_ids(api, load, tmp_path):
    fund = user("fund", "broker", downside="2000", credentials=[{"venue": "V", "comp_id": "C"}])
    (file := tmp_path / "s.json").write_text(
        json.dumps({"format": 1, "pools": [fund], "rates": {"EUR": "1.2"}})
    )
    said = said_by("settings", "apply", file, "--dry-run")
    for words_of_it in (
        "Set EUR 1.2",
        "downside from 1,000 to 2,000",
        "single_order limit of 500 is removed",
    ):
        assert words_of_it in said
    assert limits(api)["downside"] == "1000"
    assert "fund: the single_order limit of 500 is removed." in said_by("settings", "apply", file)
    made = Credential.objects.get().pk
    assert "0 of 1" in said_by("settings", "apply", file)
    assert Credential.objects.get().pk == made
