"""Replays a street's history under several strategies, to show what each would have cost."""
