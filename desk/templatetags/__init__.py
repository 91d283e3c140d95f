"""How the pages write numbers and ages."""
