"""Settings as JSON: applying, exporting, and the snapshots that follow each change."""
