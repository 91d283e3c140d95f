"""The Django project: settings, routes and the `reflector` command."""

__version__ = "0.3.0"
