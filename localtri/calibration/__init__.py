"""Profiles: the query statistics by which TriAttention scores keys."""
