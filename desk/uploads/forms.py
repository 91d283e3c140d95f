"""The commands' options, as forms."""

from datetime import tzinfo

from django import forms
from django.core.files.uploadedfile import UploadedFile

from common.forms import NumberField, ReasonField, as_form_error
from common.shapes import Amount
from common.tables import ReadOptions
from common.tables.options import column_pair, text_encoding
from common.tables.source import require_size
from desk.views.base import DayField
from imports.options import SHARED_IDS
from imports.times import parse_zone
from rates.files import DIRECTIONS

# A request waits for its import. Larger files are for the command.
MAX_BYTES = 16 * 2**20

_FROM_FILE = ("", "From the file")


class UploadForm(forms.Form):
    file = forms.FileField(required=False, help_text=f"Up to {MAX_BYTES // 2**20} MB.")
    decimal = forms.ChoiceField(
        label="Decimal mark",
        choices=[_FROM_FILE, ("point", "point: 1,234.5"), ("comma", "comma: 1.234,5")],
        required=False,
        help_text="--decimal",
    )
    date_order = forms.ChoiceField(
        choices=[
            _FROM_FILE,
            ("dmy", "dmy: 24/01/2017"),
            ("mdy", "mdy: 01/24/2017"),
            ("ymd", "ymd: 17/01/24"),
        ],
        required=False,
        help_text="--date-order",
    )
    encoding = forms.CharField(max_length=40, required=False, help_text="--encoding, such as cp1250")
    sheet = forms.CharField(max_length=100, required=False, help_text="--sheet")
    columns = forms.CharField(
        max_length=2000,
        required=False,
        widget=forms.Textarea(attrs={"rows": 2}),
        help_text="--column: one NAME=HEADING on each line",
    )

    def clean_file(self) -> UploadedFile | None:
        if file := self.cleaned_data["file"]:
            with as_form_error():
                require_size(file.size, MAX_BYTES)
        return file

    def clean_encoding(self) -> str:
        name = self.cleaned_data["encoding"]
        with as_form_error():
            return name and text_encoding(name)

    def clean_columns(self) -> dict[str, str]:
        lines = self.cleaned_data["columns"].splitlines()
        with as_form_error():
            return dict(column_pair(line) for line in lines if line.strip())

    def read_options(self) -> ReadOptions:
        return ReadOptions(**{name: self.cleaned_data[name] for name in ReadOptions.__dataclass_fields__})

    def choices_made(self) -> str:
        """All but the file, to compare what is confirmed with what was previewed."""
        return repr({name: value for name, value in self.cleaned_data.items() if name != "file"})


class _Ignoring(UploadForm):
    ignored = forms.CharField(
        label="Ignored columns",
        max_length=2000,
        required=False,
        widget=forms.Textarea(attrs={"rows": 2}),
        help_text="--ignore-column: one heading on each line",
    )

    def clean_ignored(self) -> list[str]:
        return [line.strip() for line in self.cleaned_data["ignored"].splitlines() if line.strip()]


class FillsForm(_Ignoring):
    user = forms.CharField(max_length=100, required=False, help_text="--user, if the file names none")
    lot_size = NumberField(Amount, required=False, help_text="--lot-size: units in one lot")
    zone = forms.CharField(
        label="Time zone",
        max_length=60,
        required=False,
        help_text="--zone: of times that name none, such as Europe/London or UTC+8",
    )
    shared_ids = forms.ChoiceField(
        label="Rows with one id are",
        choices=[_FROM_FILE, *((name, f"{name}: {text}") for name, text in SHARED_IDS.items())],
        required=False,
        help_text="--shared-ids",
    )
    fees = forms.BooleanField(required=False, help_text="--fees: take each off the leg it was charged in")
    any_price = forms.BooleanField(required=False, help_text="--any-price: even far from the reference rates")
    spot_only = forms.BooleanField(required=False, help_text="--spot-only: skip rows of other products")

    field_order = [
        "file",
        "user",
        "lot_size",
        "zone",
        "shared_ids",
        "fees",
        "any_price",
        "spot_only",
        "ignored",
    ]

    def clean_zone(self) -> tzinfo | None:
        with as_form_error():
            return parse_zone(self.cleaned_data["zone"]) if self.cleaned_data["zone"] else None


class LimitsForm(_Ignoring):
    reason = ReasonField()

    field_order = ["file", "reason"]


class BalancesForm(UploadForm):
    reason = ReasonField()
    user = forms.CharField(max_length=100, required=False, help_text="--user, if the file names none")
    date = DayField(required=False, help_text="--date, if the file has none")

    field_order = ["file", "reason", "user", "date"]


class RatesForm(UploadForm):
    date = DayField(required=False, help_text="--date: the file's last day on or before this one")
    direction = forms.ChoiceField(
        choices=[_FROM_FILE, *((name, f"{name}: {text}") for name, text in DIRECTIONS.items())],
        required=False,
        help_text="--direction: which way round a table is",
    )
    base = forms.CharField(max_length=16, required=False, help_text="--base: what a table prices against")
    force = forms.BooleanField(required=False, help_text="--force: allow a move beyond a factor of 2")
    reason = forms.CharField(max_length=500, required=False, help_text="--reason: needed to force")

    field_order = ["file", "date", "direction", "base", "force", "reason"]
