"""A recorded session played through the gateway's own rules, with no server: `reflector fix check`."""
