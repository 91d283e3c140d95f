"""Business dates, settlement calendars and spot dates."""
