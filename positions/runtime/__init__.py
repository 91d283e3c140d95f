"""The runtime: the copy of positions, limits and live orders in Redis, and the Lua that works on it."""
