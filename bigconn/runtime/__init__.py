"""Where blocks run, and the memory plan."""
