"""FIX: the protocol, the one reading of an execution report, and the gateway between trader and venue."""
