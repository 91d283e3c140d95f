"""What the user can say about a file of fills where the file itself cannot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import tzinfo
from decimal import Decimal
from typing import Any, Self

SHARED_IDS = {
    "partial": "partial fills, each booked",
    "repeat": "one fill, listed again",
    "legs": "the two legs of one fill",
    "pairs": "different fills, if their pairs differ",
}


@dataclass(frozen=True)
class FillOptions:
    lot_size: Decimal | None = None
    zone: tzinfo | None = None
    fees: bool = False
    any_price: bool = False
    spot_only: bool = False
    shared_ids: str = ""
    ignored: Sequence[str] = ()  # headings

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """From a command's arguments or a form's data."""
        return cls(**{field.name: given[field.name] for field in fields(cls)})
