"""The command line, the HTML reports and the reproductions of the papers."""
