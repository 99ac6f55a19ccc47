"""The language of formulas: from text to SymPy, and from there to derivatives and numbers."""
