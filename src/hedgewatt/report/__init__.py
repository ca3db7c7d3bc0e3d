"""The report of a comparison: its sentences, tables and charts, for a browser, a notebook or a terminal."""
