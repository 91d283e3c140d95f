"""The admin writes dates as the desk does. In a log, the seconds matter."""

DATE_FORMAT = "j M Y"
DATETIME_FORMAT = "j M Y, H:i:s"
