"""A client for gateways. It needs only the standard library."""

from reflector_client.client import Client
from reflector_client.errors import ClientError, Refused, Unavailable
from reflector_client.messages import Decision, FarFill, FarLeg, Fill, Order, Reason, Resynced, Standing

__all__ = [
    "Client",
    "ClientError",
    "Decision",
    "FarFill",
    "FarLeg",
    "Fill",
    "Order",
    "Reason",
    "Refused",
    "Resynced",
    "Standing",
    "Unavailable",
]
