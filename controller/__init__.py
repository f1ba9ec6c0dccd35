"""The controller of one home, and the tools around it."""

VERSION = "0.2.0"
