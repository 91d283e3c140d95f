"""Taking an import back. `undo_import.undo` is the way in."""
