"""One file for each thing that watches a run, with its `Monitor` subclass named MONITOR."""
