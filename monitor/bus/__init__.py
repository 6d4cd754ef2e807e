"""MQTT: the wire format, the client, the embedded broker, the feeder and the subscriber."""
