"""Django's formats for dates, in English."""
