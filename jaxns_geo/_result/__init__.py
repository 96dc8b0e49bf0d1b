"""Reading a finished run: its figures, doubts, modes and tables. Nothing here decides anything."""
