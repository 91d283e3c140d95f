"""Form fields that the pages and the admin share. They parse as the API does."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from django import forms

from common.amounts import plain, with_commas
from common.errors import Refused
from common.shapes import Number

# Anything else with a comma is refused: 1,5 must never be read as 15.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?")


@contextmanager
def as_form_error() -> Iterator[None]:
    try:
        yield
    except Refused as refused:
        raise forms.ValidationError(refused.message) from None


class NumberField(forms.Field):
    """An exact number of one of the API's kinds. A rate or a price is not `grouped`: 1,095 may be 1.095."""

    widget = forms.TextInput(attrs={"class": "number", "autocomplete": "off"})

    def __init__(self, kind: type[Number] = Number, *, grouped: bool = True, **options: Any) -> None:
        super().__init__(**options)
        self.kind, self.grouped = kind, grouped

    def to_python(self, value: object) -> Number | None:
        text = "" if value is None else str(value).strip()
        if self.grouped and _GROUPED.fullmatch(text):
            text = text.replace(",", "")
        with as_form_error():
            return self.kind.parse(text) if text else None

    def prepare_value(self, value: object) -> object:
        if isinstance(value, Decimal):
            return with_commas(value) if self.grouped else plain(value)
        return value


class ReasonField(forms.CharField):
    def __init__(self, **options: Any) -> None:
        super().__init__(**{"max_length": 500, "help_text": "Kept in the event log.", **options})
