"""The process `fix`: sockets, threads and files around the rules."""
