"""The controller of one home, and the tools around it."""
