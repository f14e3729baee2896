"""The one SQLite file that holds a site's readings, and the caches made from them."""
