"""What `up --demo` adds: a made-up broker, its key, and gateways that trade for it."""
