"""The list of imports, and the control that undoes one."""

from typing import Any

from django.contrib.auth.mixins import PermissionRequiredMixin
from django.urls import reverse
from django.utils.functional import cached_property

from desk.controls.controls import Control, PendingChange
from desk.templatetags.desk import signed
from desk.views.base import Facts, Filter, Page
from imports.undo import undo_import
from imports.undo.undo_import import Undone
from positions.rules.fills.fill_book import Rights


class Imports(PermissionRequiredMixin, Page):
    template = "uploads/imports.html"

    def has_permission(self) -> bool:
        names = ("view_fill", "add_fill", "bust_fill", "adjust_position")
        return any(self.request.user.has_perm(f"positions.{name}") for name in names)

    def facts(self) -> Facts:
        return Filter(self.request.GET).page(undo_import.listed(self.caller.pool))


class UndoImport(Control):
    permission = "positions.bust_fill"
    button = "Undo the import"
    is_drastic = True

    def undo(self, *, actor: str = "", reason: str = "", dry_run: bool = False) -> Undone:
        rights = Rights(self.caller.pool, may_adjust=self.request.user.has_perm("positions.adjust_position"))
        number = str(self.kwargs["number"])
        return undo_import.undo(number, actor=actor, reason=reason, rights=rights, dry_run=dry_run)

    @cached_property
    def preview(self) -> Undone:
        return self.undo(dry_run=True)

    @property
    def details(self) -> list[str]:
        moves = self.preview.changes.items()
        return [
            *(f"{user}: {signed(move, 0)} {code}" for (user, code), move in moves if move),
            *self.preview.notes,
        ]

    def wording(self) -> tuple[str, str]:
        record = self.preview.record
        return (
            f"Undo {record}",
            f"Of the fills of {record.name}: {self.preview.summary}. A mended file then imports.",
        )

    def back(self) -> str:
        return reverse("imports")

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        undone = self.undo(**by)
        return undone.request or " ".join([f"Undid {undone.record}: {undone.summary}.", *undone.notes])
