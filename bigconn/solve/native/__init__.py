"""The loops of `bigconn.solve.loops` in C, with the code that builds and loads them."""
