"""FIX itself: fields, frames and one end of a session. No sockets, and nothing of risk."""
