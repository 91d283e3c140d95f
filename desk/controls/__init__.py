"""The dialogs in which a risk manager changes something."""
