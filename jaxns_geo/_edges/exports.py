"""Results as the objects and files of neighbouring packages."""
