"""Rolls and times for tests of the past, and reports as their readers take them."""

import io
from datetime import timedelta

from django.utils import timezone
from openpyxl import load_workbook

from positions import calendar, rollover


def roll():
    """Returns the date that it closes."""
    day = calendar.today()
    list(rollover.roll(day + timedelta(1), force=True, actor="test"))
    return day


def now():
    return timezone.now().isoformat()


def workbook(source):
    return load_workbook(io.BytesIO(source.getvalue()) if hasattr(source, "getvalue") else source)


def rows(book, sheet, *headings):
    """Those columns of a section's sheet."""
    names, *found = book[sheet].iter_rows(min_row=3, values_only=True)
    return [tuple(row[names.index(name)] for name in headings) for row in found if row[0] != "None."]


def all_text(book):
    return " ".join(str(cell) for sheet in book for row in sheet.iter_rows(values_only=True) for cell in row)
