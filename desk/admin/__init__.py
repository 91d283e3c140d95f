"""The admin of what needs the pool tree to be checked or kept to a subtree."""

from django.apps import apps
from django.contrib import admin

from desk.admin import api_keys, log, logins

__all__ = ["api_keys", "log", "logins"]

admin.site.site_header = admin.site.site_title = "Reflector admin"
admin.site.enable_nav_sidebar = False
admin.site.index_title = "Settings and records"
apps.get_app_config("auth").verbose_name = "Logins"
apps.get_app_config("common").verbose_name = "Keys, alerts and events"
apps.get_app_config("axes").verbose_name = "Logins: attempts and lockouts"
