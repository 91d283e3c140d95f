"""Comparing the other side's file with the book. Nothing is booked."""
