"""The process `fix`: sessions, threads and files around the rules."""
