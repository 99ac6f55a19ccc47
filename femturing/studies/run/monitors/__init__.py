"""What watches a run. Each file here lists its `Monitor` subclasses as `MONITORS`."""
