"""Use cases. Each writes its change and its audit row in one transaction."""
