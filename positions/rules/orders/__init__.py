"""An order's legs, its record, and its life at the venue."""
