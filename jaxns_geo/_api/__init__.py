"""The entries that users call, and what those hand back. Each is a page that calls the rest."""
