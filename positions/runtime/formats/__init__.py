"""What Python and Lua agree on: the keys in Redis, what they hold, and what the functions are sent."""
