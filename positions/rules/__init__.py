"""Pure rules and the records that they work on. Nothing here talks to a server."""
