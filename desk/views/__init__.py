"""The pages that only show."""
