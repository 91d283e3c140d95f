"""The Django project: settings, routes and the `reflector` command."""
