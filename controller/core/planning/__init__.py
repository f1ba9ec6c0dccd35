"""One home's best schedule, the bill and the lower bound."""
