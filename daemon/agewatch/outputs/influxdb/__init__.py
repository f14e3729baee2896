"""InfluxDB as a view of the store: written by cursor, so an outage needs no queue."""
