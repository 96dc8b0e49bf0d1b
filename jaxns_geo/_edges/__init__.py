"""What users hold and see: results, files, tables, plots and the command line."""
