"""Private. Readers: every conversion to our units and level order happens here."""
