"""What a run leaves: its figures, tables and files."""
