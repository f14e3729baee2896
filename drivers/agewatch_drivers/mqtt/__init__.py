"""MQTT: the connection to a broker, and the sources that use it."""
