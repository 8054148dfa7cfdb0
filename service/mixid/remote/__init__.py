"""The daemon as others see it over MQTT: its messages, and a client."""
