"""The `stackscore` command."""
