"""The pages on which a file of fills or rates is previewed, and then confirmed."""
