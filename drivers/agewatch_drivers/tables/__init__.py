"""Tables that people save: a file into rows, and rows into readings."""
