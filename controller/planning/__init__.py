"""The problem: one battery's best schedule, the bill, the lower bound and the bargain."""
