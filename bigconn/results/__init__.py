"""A stored fit as users meet it: creating, opening, describing and checking one."""
