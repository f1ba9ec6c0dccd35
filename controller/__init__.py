"""The controller of one home, and the studies that run many of them."""
