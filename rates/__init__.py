"""The reference rates, and the guard that every change of them passes."""
