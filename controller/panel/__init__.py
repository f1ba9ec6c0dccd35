"""What the household sees and presses: the page, MQTT, metrics and the local socket."""
