"""Four eyes: requests for a second person, and the decisions on them."""
