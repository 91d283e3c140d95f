from typing import Any

from django import forms

from common.forms import as_form_error
from positions.pools import lookup


class PoolNameField(forms.CharField):
    """Typed, not chosen from a list: there may be thousands."""

    def validate(self, value: Any) -> None:
        super().validate(value)
        if value and "\x00" not in value:
            with as_form_error():
                lookup.find(value)
