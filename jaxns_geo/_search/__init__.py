"""Looking for what the live points may have missed."""
