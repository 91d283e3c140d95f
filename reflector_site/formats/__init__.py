"""Django's formats for dates."""
