from positions.models import Order
from positions.orders import archive
from tests.pages import login, words


def dialog(client):
    archive.copy_orders()
    return words(client.get(f"/pools/trader/orders/{Order.objects.get(order_id='A').pk}/end/"))


def test_the_dialog_promises_to_free_only_an_order_that_is_live(book):
    manager = login("end_order")
    assert book.codes("buy", 100, order_id="A") == []
    assert "Its reservation is freed" in dialog(manager)
    book.post("order-events/", {"user": "trader", "order_id": "A", "event": "canceled", "filled": "30"})
    text = dialog(manager)
    assert "Its reservation is freed" not in text
    assert "It has ended already" in text
