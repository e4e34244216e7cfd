"""From a user's arguments to a stored fit of any model, with any open settings chosen first."""
