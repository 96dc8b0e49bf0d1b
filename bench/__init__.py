"""Problems with known evidences, and the commands that measure samplers on them."""
