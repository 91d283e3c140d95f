"""What is traded beyond spot, and how FIX says so: forwards, NDFs, swaps and quotes."""
