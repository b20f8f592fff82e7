"""Queries of a solve's record: the value, the policy, the long run and their pictures."""
