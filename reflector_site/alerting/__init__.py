"""Alerts to chat, pagers and webhooks."""
