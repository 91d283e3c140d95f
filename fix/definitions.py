"""A venue as the settings file and the admin state it, and the rules that it must meet."""

import re
from collections.abc import Container, Iterable
from decimal import Decimal
from functools import cache
from importlib.resources import files
from typing import Annotated, Literal

from msgspec import Meta, json
from msgspec.structs import replace

from common.errors import Refused
from common.shapes import Amount, Name, Strict, convert
from fix.execution_reports import Dialect, Instrument
from fix.products.conventions import Conventions
from positions.rules.symbols import split_symbol

Path = Annotated[str, Meta(min_length=1, max_length=1000, pattern=r"^[^\x00-\x1f\x7f]*$(?!\n)")]
SideOf = Literal["dealt", "base"]
CurrencyIs = Literal["dealt", "price"]
FillsFrom = Literal["exec_type", "last_quantity", "cumulative"]
OnDisconnect = Literal["keeps", "cancels", "cancels_silently"]
SwapSide = Literal["far", "near"]
SwapPrices = Literal["all_in", "points"]
SwapReports = Literal["whole", "legs"]
TagNumber = Annotated[int, Meta(ge=1, le=999_999_999)]

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|((?:[A-Za-z0-9_-]{1,63}\.?)++)):([0-9]{1,5})")
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
# Whoever may edit a venue could otherwise have the installation's own secrets sent to a host of theirs.
_OUR_VARIABLES = ("REFLECTOR_", "DATABASE_", "REDIS", "POSTGRES", "PG")


class VenueSymbol(Strict):
    symbol: Name
    lot: Amount = Amount(1)


class ListenTls(Strict):
    """Files in PEM. With `client_ca`, a trader needs a certificate that it signed."""

    certificate: Path
    key: Path | None = None
    client_ca: Path | None = None


class ConnectTls(Strict):
    """The venue is always verified: by default, as the host dialled and by the system's CAs."""

    ca: Path | None = None
    server_name: Name | None = None
    certificate: Path | None = None
    key: Path | None = None


class DropCopyDefinition(Strict):
    connect: Name
    sender: Name
    target: Name
    version: Literal["FIX.4.2", "FIX.4.3", "FIX.4.4", "FIXT.1.1"] = "FIX.4.4"
    sender_sub: Name | None = None
    target_sub: Name | None = None
    username: Name | None = None
    password_env: Name | None = None
    heartbeat_seconds: Annotated[int, Meta(ge=1, le=3600)] = 30
    reset_on_logon: bool = False
    connect_tls: ConnectTls | None = None


class Behaviour(Strict):
    """How a venue states deals and treats orders."""

    symbols: dict[Name, VenueSymbol] = {}
    side_of: SideOf = "dealt"
    currency_is: CurrencyIs | None = None
    fills_from: FillsFrom = "exec_type"
    on_disconnect: OnDisconnect = "keeps"
    cancels_at_logout: bool = False
    mass_cancel: bool = False
    swap_side: SwapSide = "far"
    swap_prices: SwapPrices = "all_in"
    swap_reports: SwapReports | None = None
    far_price_tag: TagNumber | None = None
    far_quantity_tag: TagNumber | None = None
    maturity_is_fixing: bool = False

    def dialect(self) -> Dialect:
        symbols = {name: Instrument(entry.symbol, Decimal(entry.lot)) for name, entry in self.symbols.items()}
        conventions = Conventions(
            side_is_near=self.swap_side == "near",
            in_points=self.swap_prices == "points",
            far_price_tag=str(self.far_price_tag or ""),
            far_quantity_tag=str(self.far_quantity_tag or ""),
            swap_reports=self.swap_reports,
            maturity_is_fixing=self.maturity_is_fixing,
        )
        return Dialect(symbols, self.side_of == "base", self.currency_is, self.fills_from, conventions)


class Preset(Strict, kw_only=True):
    venue: str
    follows: str  # the public document
    address: str = ""
    settings: Behaviour


class VenueDefinition(Strict):
    """A setting of its behaviour that is left out is its preset's, or else the default."""

    name: Name
    listen: Name | None = None
    connect: Name | None = None
    listen_tls: ListenTls | None = None
    connect_tls: ConnectTls | None = None
    preset: Name | None = None
    symbols: dict[Name, VenueSymbol] = {}
    side_of: SideOf | None = None
    currency_is: CurrencyIs | None = None
    fills_from: FillsFrom | None = None
    on_disconnect: OnDisconnect | None = None
    cancels_at_logout: bool | None = None
    mass_cancel: bool | None = None
    drop_copy: DropCopyDefinition | None = None
    swap_side: SwapSide | None = None
    swap_prices: SwapPrices | None = None
    swap_reports: SwapReports | None = None
    far_price_tag: TagNumber | None = None
    far_quantity_tag: TagNumber | None = None
    maturity_is_fixing: bool | None = None

    def __post_init__(self) -> None:
        # So that two definitions which mean the same are equal.
        for name in _SWITCHES:
            if getattr(self, name) == getattr(self._inherited(), name):
                setattr(self, name, None)

    def behaviour(self) -> Behaviour:
        inherited = self._inherited()
        own = {name: value for name in _SWITCHES if (value := getattr(self, name)) is not None}
        return replace(inherited, symbols=inherited.symbols | self.symbols, **own)

    def _inherited(self) -> Behaviour:
        return preset.settings if (preset := presets().get(self.preset or "")) else Behaviour()


_SWITCHES = [name for name in Behaviour.__struct_fields__ if name != "symbols"]


@cache
def presets() -> dict[str, Preset]:
    found = sorted(files("fix.dialects").joinpath("presets").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".json"): convert(json.decode(file.read_bytes()), Preset) for file in found
    }


def address(text: str, field: str = "") -> tuple[str, int]:
    parts = _ADDRESS.fullmatch(text)
    if not parts or not 0 < int(parts[3]) < 2**16:
        raise Refused("must be a host and a port, such as 127.0.0.1:9880 or [::1]:9880", field)
    return parts[1] or parts[2], int(parts[3])


def check(venue: VenueDefinition, currencies: Container[str]) -> None:
    if venue.preset and venue.preset not in presets():
        raise Refused(f"must be one of {', '.join(presets())}", "preset")
    if bool(venue.listen) != bool(venue.connect):
        given, missing = ("listen", "connect") if venue.listen else ("connect", "listen")
        raise Refused(f"is required with {given}", missing)
    if venue.listen and venue.connect:
        if address(venue.listen, "listen") == address(venue.connect, "connect"):
            raise Refused("is the address that the gateway itself listens on", "connect")
    elif venue.listen_tls or venue.connect_tls:
        raise Refused("is required with listen_tls or connect_tls", "listen")
    _check_tls(venue.connect_tls, "connect_tls")
    for name, entry in venue.symbols.items():
        try:
            split_symbol(entry.symbol, currencies)
        except Refused as refused:
            raise Refused(refused.message, f"symbols.{name}.symbol") from None
    if venue.drop_copy:
        _check_drop_copy(venue.drop_copy)


def check_together(venues: Iterable[VenueDefinition]) -> None:
    owners: dict[tuple[str, int], str] = {}
    for venue in venues:
        if venue.listen and (owner := owners.setdefault(address(venue.listen), venue.name)) != venue.name:
            raise Refused(f"{venue.listen} is already {owner}'s", f"venue {venue.name}, listen")


def _check_drop_copy(copy: DropCopyDefinition) -> None:
    address(copy.connect, "drop_copy.connect")
    _check_tls(copy.connect_tls, "drop_copy.connect_tls")
    for name in ("sender", "target", "sender_sub", "target_sub", "username"):
        if not (getattr(copy, name) or "").isascii():
            raise Refused("must be ASCII", f"drop_copy.{name}")
    # Not quoted: it may be the password itself, put here by mistake.
    if copy.password_env and not _VARIABLE.fullmatch(copy.password_env):
        raise Refused("must be the name of an environment variable", "drop_copy.password_env")
    if (copy.password_env or "").upper().startswith(_OUR_VARIABLES):
        raise Refused(f"must not start with {', '.join(_OUR_VARIABLES)}", "drop_copy.password_env")


def _check_tls(tls: ConnectTls | None, place: str) -> None:
    if tls and tls.key and not tls.certificate:
        raise Refused("is required with a key", f"{place}.certificate")
