"""Private. Product writers."""
