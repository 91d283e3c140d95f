"""The pages on which a file is previewed and then confirmed, and on which an import is undone."""
