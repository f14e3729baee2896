"""One asset's results from one table, with no site file and no store.

`assessment` makes a site of one asset and a store in memory, and then does what `import` and `status` do, so the
results are the daemon's own. `frames` turns a DataFrame or a mapping into what the table reader makes of a file.
"""
