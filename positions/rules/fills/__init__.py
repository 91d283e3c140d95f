"""What makes a fill valid, and what it does to stored fills and to sums."""
