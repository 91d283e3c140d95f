"""The best conversion route across exchanges."""
