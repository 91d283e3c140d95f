"""What the pages show, worked out apart from any request."""
