"""Undoing an import, for the command, the desk and an approval."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from decimal import Decimal

from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet

from common.errors import Conflict, Forbidden, NotFound, Refused, Unavailable
from common.models import Event
from common.postgres import statements, timeouts
from imports.preview import net_changes
from imports.staging import staged_sums
from imports.staging.bulk_load import ConcurrentChange, copy_orders
from imports.undo import undone_fills
from imports.undo.undone_fills import Rows
from positions import calendar, outbox
from positions.approvals import requests
from positions.fills import fill_context
from positions.models import Approval, Completion, Confirmation, Fill, Import, Order
from positions.pools import lookup
from positions.rules.fills.fill_book import Rights
from positions.rules.fills.fill_record import FillRecord, Step
from positions.rules.fills.fill_terms import Owner
from positions.rules.fills.postings import Key, OrderFill

_ATTEMPTS = 3
_MOST_NAMED = 20


@dataclass(frozen=True)
class Undone:
    record: Import
    voided: int
    restored: int
    left: int
    notes: list[str]
    changes: dict[tuple[str, str], Decimal] = field(default_factory=dict)  # of today's net positions
    waits: bool = False  # for a second person
    request: Approval | None = None

    @property
    def summary(self) -> str:
        counts = f"{self.voided:,} voided, {self.restored:,} restored, {self.left:,} left"
        return f"{counts}, once a second person approves" if self.waits else counts


def listed(scope: str = "") -> QuerySet[Import]:
    """Newest first. A customer sees those that hold only its own users."""
    records = Import.objects.exclude(digest="").order_by("-pk")
    own = lookup.subtree(scope).values_list("pk", flat=True)
    return records.filter(users__contained_by=list(own), users__len__gt=0) if scope else records


def find(name: str, scope: str = "") -> Import:
    """`last` stays the same import once that is undone, so that a retry takes no second one."""
    if name != "last" and not (name.isascii() and name.isdigit() and len(name) < 19):
        raise Refused(f"{name!r:.70} is neither the number of an import nor `last`")
    if record := (listed(scope) if name == "last" else listed(scope).filter(pk=name)).first():
        return record
    raise NotFound(f"there is no import{f' {name}' * (name != 'last')} that can be undone")


def undo(
    name: str, *, actor: str, reason: str, rights: Rights | None = None, dry_run: bool = False
) -> Undone:
    if not (reason.strip() or dry_run):
        raise Refused("is required", "reason")
    rights = rights or Rights()
    with timeouts.long_timeouts(), transaction.atomic():
        record = find(name, rights.scope)
        for _ in range(_ATTEMPTS):
            with suppress(ConcurrentChange), transaction.atomic():
                undone = _undo(record, Event(actor=actor, reason=reason), rights, dry_run)
                transaction.set_rollback(dry_run or undone.waits)
                break
        else:
            raise Unavailable("other changes kept touching the fills of this import; nothing was changed")
        if undone.waits and not dry_run:
            return replace(undone, request=_ask(undone, actor, reason, rights.scope))
    return undone


def undo_as_approved(request: Approval, actor: str) -> None:
    rights = Rights(request.scope, approved=frozenset())
    undone = undo(str(request.terms["import"]), actor=actor, reason=request.reason, rights=rights)
    if undone.voided > request.terms["voided"] or undone.restored > request.terms["restored"]:
        raise Conflict("it would now undo more than it named")


def _ask(undone: Undone, actor: str, reason: str, scope: str) -> Approval:
    record = undone.record
    terms = {"import": record.pk, "voided": undone.voided, "restored": undone.restored}
    lines = [f"undo {record} of {record.name}: void {undone.voided} and restore {undone.restored} fill(s)"]
    lines += [f"{user}: moves by {move:+f} {code}" for (user, code), move in _moves(undone)]
    return requests.ask(Approval.Kind.UNDO, terms, lines, actor=actor, reason=reason, pool=scope, scope=scope)


def _moves(undone: Undone) -> list[tuple[tuple[str, str], Decimal]]:
    return [(key, move.normalize()) for key, move in undone.changes.items() if move]


def _undo(record: Import, event: Event, rights: Rights, dry_run: bool) -> Undone:
    """As an import: the long work comes first, and the turn of the trees is held for a moment."""
    record = Import.objects.select_for_update().get(pk=record.pk)
    today, owners = calendar.today(), _owners(record, rights.scope)
    confirmations = Confirmation.objects.filter(of_import=record.pk)
    confirmed, rows = confirmations.count(), undone_fills.rows_of(record)
    _require_rights(rows, rights)
    counts = rows.booked.filter(validity=True).count(), rows.voided.count(), rows.left.count()
    undone = Undone(record, *counts, _notes(record, rows))
    trees = {owner.path[0] for owner in owners.values()}
    if record.undone_seq and not (rows.booked.exists() or undone.restored):
        # Its first try may have been stored without coming into force.
        transaction.on_commit(lambda: outbox.bring_into_force(outbox.ends(trees)))
        return replace(undone, notes=[f"{record} is undone already.".capitalize(), *undone.notes])

    own = Import.objects.create()
    undone_fills.take_back(rows, record, -own.pk)
    moved = staged_sums.sums(-own.pk, today, staged_sums.StagedSums([], []))
    changed = Fill.objects.filter(Q(booked_seq=-own.pk) | Q(voided_seq=-own.pk))
    names = {user: owners[user].name for user in changed.values_list("user", flat=True).distinct()}
    waits = rights.approved is None and any(owners[user].four_eyes for user in names)
    undone = replace(undone, changes=net_changes(moved.totals, owners), waits=waits)
    if dry_run or waits:
        return undone
    orders = _what_orders_get(changed, owners, today)
    contents = staged_sums.contents(-own.pk, today, moved, orders, owners, has_orders=False)

    statements.run(outbox.lock_trees(trees))
    if (calendar.today(), confirmations.count(), _owners(record, rights.scope)) != (today, confirmed, owners):
        raise ConcurrentChange
    event.summary = f"Undid {record} of {record.name}: {undone.summary}"
    staged_sums.log(own, event, "Undid imported fills", moved, contents, names)
    Import.objects.filter(pk=record.pk).update(undone_seq=own.seq)
    for request in requests.pending().filter(pk=record.approval or 0):
        requests.lapse(request, f"{record} was undone")
    return undone


def _owners(record: Import, scope: str) -> dict[int, Owner]:
    users = set(record.users or ())
    return {one.id: one for one in fill_context.load(scope=scope).by_name.values() if one.id in users}


def _require_rights(rows: Rows, rights: Rights) -> None:
    adjustments = (rows.booked | rows.voided).filter(usd_value__isnull=False)
    if not rights.may_bust:
        raise Forbidden("undoing an import needs the permission to bust a fill")
    if not rights.may_adjust and adjustments.exists():
        raise Forbidden("the import has adjustments, which you may not undo")


def _notes(record: Import, rows: Rows) -> list[str]:
    first = list(rows.left.order_by("pk").values_list("user__name", "exec_id")[: _MOST_NAMED + 1])
    named = ", ".join(f"{exec_id} of {user}" for user, exec_id in first[:_MOST_NAMED])
    notes = [
        f"Left, since something else has reported them: {named}{', and more' * bool(first[_MOST_NAMED:])}."
    ]
    completed = Completion.objects.filter(seq=-record.pk).exclude(fill__booked_seq=-record.pk).count()
    more = [f"The orders and dates that it added to {completed:,} earlier fill(s) stay."]
    return notes * bool(first) + more * bool(completed)


def _what_orders_get(changed: QuerySet[Fill], owners: dict[int, Owner], today: date) -> list[OrderFill]:
    """In one step, so that an order whose correction is undone never passes for unfilled or overfilled."""
    if not (named := changed.exclude(order_id="")).exists():
        return []
    copy_orders()
    same = {name: OuterRef(name) for name in ("user_id", "order_id")}
    its_order = Order.objects.filter(**same, remembered_on__gte=today - timedelta(days=1))
    stored = {column.attname for column in Fill._meta.concrete_fields} & {*FillRecord.__struct_fields__}
    step: Step = [
        (FillRecord(**row), 1 if row["validity"] else -1)
        for row in named.filter(Exists(its_order)).values(*stored)
    ]
    orders: dict[Key, OrderFill] = {}
    staged_sums.add_to_known_orders(orders, [step], owners, today)
    return list(orders.values())
