from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from common.admin import ActionWithReason, ReadOnly, caller_of, one_by_one, reason_for_action
from common.amounts import with_commas
from positions.fills import booking
from positions.models import Approval, Fill
from positions.pools import lookup


@admin.register(Fill)
class FillAdmin(ReadOnly):
    list_display = [
        "exec_id",
        "user",
        "bought",
        "sold",
        "trade_date",
        "settle_date",
        "venue_name",
        "validity",
    ]
    list_select_related = ["user"]
    list_filter = ["validity", "internal", "trade_date", "settle_date"]
    search_fields = ["=exec_id", "=order_id", "user__name", "=buy_ccy", "=sell_ccy"]
    search_help_text = "A user, a currency, or a whole exec id or order id."
    exclude = ["buy_ccy", "buy_amt", "sell_ccy", "sell_amt"]
    readonly_fields = ["bought", "sold"]
    action_form = ActionWithReason
    actions = ["bust"]

    @admin.display(ordering="buy_amt")
    def bought(self, fill: Fill) -> str:
        return f"{with_commas(fill.buy_amt)} {fill.buy_ccy}"

    @admin.display(ordering="sell_amt")
    def sold(self, fill: Fill) -> str:
        return f"{with_commas(fill.sell_amt)} {fill.sell_ccy}"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Fill]:
        scope = caller_of(request).pool
        return Fill.objects.filter(user__in=lookup.subtree(scope)) if scope else Fill.objects.all()

    def has_bust_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("positions.bust_fill")

    @admin.action(description="Bust: mark as invalid", permissions=["bust"])
    def bust(self, request: HttpRequest, fills: QuerySet[Fill]) -> None:
        reason, valid = reason_for_action(request), one_by_one(fills.filter(validity=True))
        busted = 0
        for fill in valid:
            outcome = booking.bust(
                fill.user.name,
                fill.exec_id,
                fill.trade_date,
                venue_name=fill.venue_name,
                with_correction=False,
                actor=caller_of(request).actor,
                reason=reason,
            )
            if isinstance(outcome, Approval):
                self.say_it_waits(request, outcome.notice)
            else:
                busted += 1
        self.message_user(request, f"Busted {busted} fill(s).")
