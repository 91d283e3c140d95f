"""Codes from an authenticator app, and recovery codes, beside a login's password."""
