"""The HTTP interface: the status page, its operator's forms, the status as JSON, the health check and the metrics.

`server` answers on the event loop, and has `pages` render on the query thread. `operating` makes the changes: entries
of the logbook on a thread of their own, and imports in a child process. `downloads` has reports written by one too.
"""
