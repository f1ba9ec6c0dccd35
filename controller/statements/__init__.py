"""A home's signed statement, and the treasurer's list made from all of them."""
