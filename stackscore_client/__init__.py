"""A typed client for the stackscore service."""
