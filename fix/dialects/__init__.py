"""How venues depart from the standard: their presets, and what their reports leave unsaid of a trade."""
