"""The demo's FIX venue, and a trader that reaches it through the gateway."""
