"""The control that ends a stuck order."""

from typing import Any

from django import forms
from django.shortcuts import get_object_or_404
from django.urls import reverse
from django.utils.functional import cached_property

from desk.controls.controls import Control, PendingChange
from desk.controls.forms import ControlForm
from desk.templatetags.desk import amount
from desk.views import filters
from positions.models import Approval
from positions.orders import manual_end
from positions.rules.orders import records


class EndForm(ControlForm):
    write_off = forms.BooleanField(required=False, label="Write off the announced fills too")

    def __init__(self, data: Any, *, order: records.Order) -> None:
        super().__init__(data)
        if order.unbooked:
            announced = f"{amount(order.unbooked)} {order.currency}"
            hint = f"The venue has filled {announced} that is not booked. Otherwise that stays reserved."
            self.fields["write_off"].help_text = hint
        else:
            del self.fields["write_off"]


class EndOrder(Control):
    permission = "desk.end_order"
    form_class = EndForm
    button = "End the order"
    is_drastic = True

    @cached_property
    def order(self) -> records.Order:
        rows = filters.orders_of(self.pool).filter(accepted=True)
        return records.decode(get_object_or_404(rows, pk=self.kwargs["number"]).record)[0]

    def wording(self) -> tuple[str, str]:
        order = self.order
        terms = f"{order.user}: {order.side} {amount(order.quantity)} {order.currency} in {order.symbol}."
        if not order.is_live:
            left = "Only its announced fills can still be written off. A later fill still counts."
            return f"End order {order.order_id}", f"{terms} It has ended already. {left}"
        effect = (
            f"{terms} Its reservation is freed, with any unanswered replace. Nothing is sent to the venue, "
            "so make sure that it is dead there. A later fill still counts."
        )
        if order.sender.startswith("fix:"):
            effect += " The FIX gateway lists it until the venue reports its end, and may reserve it again."
        return f"End order {order.order_id}", effect

    def back(self) -> str:
        return reverse("pool-orders", args=[self.pool.name])

    def form_options(self) -> dict[str, Any]:
        return {"order": self.order}

    def perform(self, form: Any, **by: Any) -> str | PendingChange:
        order, write_off = self.order, form.cleaned_data.get("write_off", False)
        done = manual_end.end(
            order.user, order.order_id, self.caller, reason=by["reason"], write_off=write_off
        )
        if done.approval:
            return Approval.objects.get(pk=done.approval)
        said = f"Order {order.order_id} " + ("is ended." if done.outcome == "ended" else "had ended already.")
        if done.awaiting_fills != "0":
            said += f" Announced fills of {amount(done.awaiting_fills)} {order.currency} stay reserved."
        return said
