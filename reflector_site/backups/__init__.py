"""Backup and restore: one archive, made while trading goes on."""
