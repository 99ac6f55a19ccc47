"""One package for each kind of result: set up the problem, solve it, store it and draw it."""
