"""The user's functions and data become one checked, batched likelihood."""
