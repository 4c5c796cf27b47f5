"""Maximum likelihood: the search, profile limits, and the likelihood of a panel."""
