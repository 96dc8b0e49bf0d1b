"""The host side: checking arguments, running chunks, progress, budgets and checkpoints."""
