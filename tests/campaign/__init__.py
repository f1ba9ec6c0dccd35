"""The fault campaign: `make faults`. docs/safety.md says what it tries and what must hold."""
