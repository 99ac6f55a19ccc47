"""One file for each value of `method`, with its `Scheme` subclass under the name SCHEME."""
