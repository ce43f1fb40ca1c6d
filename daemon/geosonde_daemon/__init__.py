"""Private. The task manager and the command line."""
